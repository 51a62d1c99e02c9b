"""A window as plain data.

The service stores the newest samples anyway. So the *index* only lists each block's ticks and verdict, and
the *archive* holds the rows of those blocks that may be older than the stored samples.
"""

from typing import Any

import numpy as np

from lpvstream._errors import LpvstreamError
from lpvstream._tracking.block import Activity, Block
from lpvstream._tracking.window import Contents, Window

_FORMAT = 2  # 1 had no `context`
_FLOAT, _TICK = np.dtype("<f8"), np.dtype("<i8")


class WindowStorage:
    """Gives the same objects again while the window's blocks stay the same."""

    def __init__(self, window: Window, stored: int) -> None:
        """stored: how many of the newest samples are kept elsewhere."""
        self._window, self._stored = window, stored
        self._contents: Contents | None = None
        self._archived: list[Block] = []
        self._index: dict[str, Any] = {}
        self._archive = _archive_of([])

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The index and the archive."""
        window, contents = self._window, self._window.contents
        if contents is not self._contents:
            self._contents, self._index = contents, _index_of(contents, window.oldest)
            horizon = contents.end + window.block_size - self._stored
            old = [
                block
                for block in (*contents.held, *contents.waiting, *contents.context)
                if block.ticks[0] < horizon
            ]
            if old != self._archived:
                self._archived, self._archive = old, _archive_of(old)
        return self._index, self._archive

    def restore(
        self,
        index: dict[str, Any],
        archive: dict[str, Any],
        tick: int,
        rows: np.ndarray,
        running: np.ndarray | None,
    ) -> None:
        """Into an empty window. rows: the newest samples, gaps included, which end before `tick`."""
        window = self._window
        rows, ticks, running = window.number(rows, running)
        ticks += tick - window.tick
        window.tick, window.oldest = tick, index["oldest"]
        window.load(_contents_from(index, archive, rows, ticks))
        is_open = ticks >= index["end"]
        window.take(rows[is_open], ticks[is_open], running[is_open])


def _index_of(contents: Contents, oldest: int) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "held": [_entry(block) for block in contents.held],
        "waiting": [_entry(block) for block in contents.waiting],
        "activity": contents.activity.value,
        "context": [_entry(block) for block in contents.context],
        "taught": contents.taught,
        "end": contents.end,
        "replaced": contents.replaced,
        "oldest": oldest,
    }


def _archive_of(blocks: list[Block]) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "ticks": b"".join(block.ticks.astype(_TICK).tobytes() for block in blocks),
        "rows": b"".join(block.rows.astype(_FLOAT).tobytes() for block in blocks),
    }


def _contents_from(
    index: dict[str, Any], archive: dict[str, Any], rows: np.ndarray, ticks: np.ndarray
) -> Contents:
    """rows, ticks: the newest samples. A row that is neither there nor in the archive is left out."""
    if not {index["format"], archive["format"]} <= {1, _FORMAT}:
        raise LpvstreamError(f"the stored window has the unknown format {index['format']!r}")
    rows = np.concatenate([np.frombuffer(archive["rows"], _FLOAT).reshape(-1, rows.shape[1]), rows])
    ticks, places = np.unique(np.append(np.frombuffer(archive["ticks"], _TICK), ticks), return_index=True)

    def blocks(entries: list[dict[str, Any]]) -> tuple[Block, ...]:
        found = []
        for entry in entries:
            here = np.concatenate([np.arange(*np.searchsorted(ticks, run)) for run in entry["runs"]])
            verdict = (
                Activity(entry["activity"]),
                np.array(entry["strength"]),
                np.array(entry["regulated"], bool),
            )
            found.append(Block(rows[places[here]], ticks[here], *verdict, entry["taught"]))
        return tuple(block for block in found if len(block))

    return Contents(
        blocks(index["held"]),
        blocks(index["waiting"]),
        Activity(index["activity"]),
        index["taught"],
        index["end"],
        index["replaced"],
        blocks(index.get("context", [])),
    )


def _entry(block: Block) -> dict[str, Any]:
    return {
        "runs": block.runs,
        "activity": block.activity.value,
        "strength": block.strength.tolist(),
        "regulated": block.regulated.tolist(),
        "taught": block.taught,
    }
