"""Realizations on a dask.distributed cluster."""

import asyncio
import contextlib
import importlib.util
import logging
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from lpvstream import LpvstreamError
from lpvstream_services.realizations.scheduler import RealizationError
from lpvstream_services.realizations.workers import LONGEST_JOB

_log = logging.getLogger(__name__)

_CONNECT_TIMEOUT = 10  # seconds


class Cluster:
    """A client of the scheduler at `address`. It listens on nothing and starts no cluster of its own."""

    def __init__(self, address: str) -> None:
        if importlib.util.find_spec("distributed") is None:
            raise LpvstreamError(
                "the key `dask` needs the package `distributed`. Install lpvstream with its extra [dask]."
            )
        self.problem: str | None = None
        self._address = address
        self._client: Any = None
        self._connecting = asyncio.Lock()

    async def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function` on a worker. While the scheduler is away, wait for it.

        Dask itself repeats a task whose worker dies, and gives up on one that kills several.
        """
        import distributed

        while True:
            client = await self._connected()
            # Bound into one callable, as Dask would search plain arguments for keys of its own.
            future = client.submit(_Call(function, arguments), pure=False)
            try:
                async with asyncio.timeout(LONGEST_JOB):
                    return await future
            except TimeoutError:
                raise RealizationError(f"the Dask cluster gave no result in {LONGEST_JOB:g} s") from None
            except distributed.KilledWorker:
                raise RealizationError("every Dask worker that ran it died") from None
            except (CancelledError, distributed.comm.CommClosedError):
                await asyncio.sleep(1)  # the scheduler went away
            except Exception as error:
                raise RealizationError(f"{type(error).__name__}: {error}") from error
            finally:
                future.release()

    async def close(self) -> None:
        if self._client is not None:
            client, self._client = self._client, None
            with contextlib.suppress(OSError):
                await client.close(timeout=2)

    async def _connected(self) -> Any:
        import distributed

        async with self._connecting:
            while self._client is None or self._client.status != "running":
                await self.close()
                self._client = distributed.Client(
                    self._address, asynchronous=True, set_as_default=False, timeout=_CONNECT_TIMEOUT
                )
                try:
                    await self._client
                except (OSError, ImportError, RuntimeError, TypeError) as error:
                    if not self.problem:
                        self.problem = f"Realizations wait for the Dask scheduler at {self._address}: {error}"
                        _log.error("%s", self.problem)
                    await asyncio.sleep(1)
                else:
                    _log.info("Connected to the Dask scheduler at %s.", self._address)
            self.problem = None
            return self._client


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.__name__ = function.__name__
        self._function, self._arguments = function, arguments

    def __call__(self) -> Any:
        return self._function(*self._arguments)
