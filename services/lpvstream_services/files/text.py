"""Small files of settings. This module loads neither NumPy nor pandas."""

import io
import json
from pathlib import Path

from lpvstream import LpvstreamError


def read_text(path: Path | str) -> str:
    """A file in any Unicode encoding, without its byte-order mark and with LF line ends."""
    data = Path(path).read_bytes()
    try:
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise LpvstreamError(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.") from None
