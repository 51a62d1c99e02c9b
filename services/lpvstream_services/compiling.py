"""A second core for the first compilation. Numba compiles on one, and shares its results through the disk."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, Literal

Part = Literal["runs", "scans"]


@contextlib.contextmanager
def helped_with(part: Part) -> Iterator[None]:
    """If the block has to compile, another process takes on kernels that the block needs only later.

    Nothing waits for that process. Whatever it has not finished, the block compiles itself.
    """
    import numba
    from numba.core import event

    helpers: list[subprocess.Popen[bytes]] = []

    class Starter(event.Listener):
        def on_start(self, _started: Any) -> None:
            if not helpers and numba.config.NUMBA_NUM_THREADS > 1:  # type: ignore[attr-defined]
                silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                with contextlib.suppress(OSError):
                    helpers.append(subprocess.Popen([sys.executable, "-P", "-m", __name__, part], **silent))

        def on_end(self, _ended: Any) -> None:
            pass

    try:
        with event.install_listener("numba:compile", Starter()):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    from lpvstream._internal import kernels

    {"runs": kernels.warm_up_runs, "scans": kernels.warm_up_scans}[sys.argv[1]]()
