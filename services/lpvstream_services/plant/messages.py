"""What a pipeline publishes, and the commands that it obeys."""

import json
from typing import Any, NamedTuple

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion

COMMANDS = ("pin", "unpin", "acknowledge", "rebaseline")
RESULT = "command/result"
_MAX_COMMAND_BYTES = 500
_EXAMPLE = '{"command": "rebaseline"}'


class Message(NamedTuple):
    """A payload for `lpvstream/<plant>/<suffix>`. An empty one clears the topic."""

    suffix: str
    payload: dict[str, Any]
    retained: bool = True


class Command(NamedTuple):
    command: str
    version: int | None = None
    id: str | None = None  # the sender's, by which it knows its result


def parse_command(payload: bytes, retained: bool) -> Command:
    if retained:
        raise LpvstreamError("a retained command would run at every reconnection: send it without retain")
    if len(payload) > _MAX_COMMAND_BYTES:
        raise LpvstreamError(f"a command has at most {_MAX_COMMAND_BYTES} bytes, such as {_EXAMPLE}")
    try:
        keys = json.loads(payload)
        name = keys["command"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise LpvstreamError(f"a command must be JSON such as {_EXAMPLE}") from None
    if name not in COMMANDS:
        raise LpvstreamError(f"unknown command {name!r}. {suggestion(str(name), COMMANDS)}")
    version, label = keys.get("version"), keys.get("id")
    if name == "pin":
        # With `version` misspelled, it would pin another model than the one that was meant.
        if unknown := [key for key in keys if key not in Command._fields]:
            raise LpvstreamError(
                f"`pin` has no key {unknown[0]!r}. {suggestion(unknown[0], Command._fields)}"
            )
        if version is not None and not (type(version) is int and 0 <= version < 2**53):
            raise LpvstreamError(f"`version` must be a whole number, without quotes, not {version!r}")
    is_text = isinstance(label, str) and label.isprintable()
    return Command(name, version if name == "pin" else None, label if is_text else None)
