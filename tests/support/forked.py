"""Commands forked from one process that has done their imports, which take longer than most tests."""

import multiprocessing
import os
import signal
import sys
import types

from lpvstream_services import cli

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "pytest",
        "lpvstream_services.commands.serve",
        "lpvstream_services.service",
        "lpvstream_services.plant.pipeline",
    ]
)


class Forked:
    """Like a `Popen` of the command line in a session of its own, with a pipe for standard error."""

    def __init__(self, words):
        reader, writer = _CONTEXT.Pipe(duplex=False)
        self._process = _CONTEXT.Process(target=_run, args=(list(map(str, words[1:])), writer))
        with reader, writer:
            self._process.start()
            self.pid, self.stderr = self._process.pid, os.fdopen(os.dup(reader.fileno()))

    def send_signal(self, number):
        if self._process.is_alive():
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def wait(self, timeout):
        self._process.join(timeout)
        assert not self._process.is_alive()
        return self._process.exitcode


def _run(words, stderr):
    os.setsid()
    with stderr:
        sys.stderr = os.fdopen(os.dup2(stderr.fileno(), 2), "w", buffering=1)
    sys.modules["__main__"] = types.ModuleType("__main__")  # or each worker would import pytest
    sys.exit(cli.main(words))
