"""Reading a record in another process, while this one loads Numba. Each takes a second or so."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lpvstream_services.files.record import Record

_ARRAYS = ("table", "times", "rows", "unlogged")


@contextlib.contextmanager
def reading(path: Path, model: Path, **options: Any) -> Iterator[Callable[[], "Record | None"]]:
    """Yield a function that waits for what `read_record` gives for the channels of a model's JSON file.

    It returns None after any failure, whose cause the caller learns by reading the file itself. That is why
    a pipe is left alone.
    """
    with contextlib.ExitStack() as stack:
        reader = None
        with contextlib.suppress(OSError):
            if path.is_file() and model.is_file() and (os.cpu_count() or 1) > 1:
                result = stack.enter_context(tempfile.TemporaryFile())
                request = json.dumps([str(path), str(model), options])
                command = [sys.executable, "-P", "-m", __name__, request]
                reader = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=result, stderr=subprocess.DEVNULL
                )
                stack.callback(reader.wait)
                stack.callback(reader.kill)
        yield lambda: _load(result, path) if reader and reader.wait() == 0 else None


def _save(record: "Record", file: IO[bytes]) -> None:
    import numpy as np

    arrays = [name for name in _ARRAYS if getattr(record, name) is not None]
    file.write(json.dumps([arrays, record.has_unit, record.channels, record.notes]).encode() + b"\n")
    for name in arrays:
        np.save(file, getattr(record, name), allow_pickle=False)
    file.flush()


def _load(file: IO[bytes], path: Path) -> "Record | None":
    import numpy as np

    from lpvstream_services.files.record import Record

    file.seek(0)
    try:
        arrays, has_unit, channels, notes = json.loads(file.readline())
        fields: dict[str, Any] = dict.fromkeys(_ARRAYS) | {name: np.load(file) for name in arrays}
    except ValueError:  # a format's library has printed something
        return None
    return Record(**fields, has_unit=has_unit, path=path, channels=tuple(channels), notes=tuple(notes))


class _WithoutPandas:
    """PyArrow would import it, in a third of a second. A format that needs it is left to the caller."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _main(path: str, model: str, options: dict[str, Any]) -> None:
    sys.meta_path.insert(0, _WithoutPandas())
    from lpvstream._internal import Signals
    from lpvstream_services.files.record import read_record

    snapshot = json.loads(Path(model).read_bytes())
    signals = Signals(snapshot["inputs"], snapshot["outputs"], snapshot["scheduling"])
    _save(read_record(Path(path), signals.channels, **options), sys.stdout.buffer)
    os._exit(0)  # the caller waits, and tidying up takes a tenth of a second


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
