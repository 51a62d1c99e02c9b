"""Asking a running service to reload, through two files in its state folder. Windows has no SIGHUP."""

import contextlib
import json
from pathlib import Path

from lpvstream import LpvstreamError
from lpvstream_services.store.database import is_in_use

_REQUEST, _ANSWER = "reload-asked", "reload-answered"


def ask(folder: Path) -> str:
    """Wait for the service that uses `folder` to reload, and return what changed."""
    request, answer = folder / _REQUEST, folder / _ANSWER
    answer.unlink(missing_ok=True)
    request.touch()
    while not answer.exists():
        if not is_in_use(folder):  # which takes a second if it is
            raise LpvstreamError("the service has stopped. Its next start reads the configuration.")
    done, text = json.loads(answer.read_bytes())
    answer.unlink()
    if not done:
        raise LpvstreamError(text)
    return str(text)


def take_request(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        (folder / _REQUEST).unlink()
        return True
    return False


def answer(folder: Path, done: bool, text: str) -> None:
    draft = folder / f"{_ANSWER}.new"
    with contextlib.suppress(OSError):  # the log has it too
        draft.write_text(json.dumps([done, text]))
        draft.replace(folder / _ANSWER)
