"""Sharing the workers fairly between the plants whose realizations are due."""

import asyncio
import heapq
import itertools
import logging
import statistics
import time
import weakref
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

_log = logging.getLogger(__name__)

_LONGEST_DEFERRAL, _GLANCE = 1.0, 0.02  # seconds


class RealizationError(Exception):
    """A realization ended without an outcome. The message is the reason, in plain words."""


class Claimant(Protocol):
    """What the scheduler needs of a plant."""

    name: str

    @property
    def due(self) -> bool: ...
    def job(self, hurried: bool) -> Any: ...
    def finish(self, outcome: Any) -> None: ...
    def fail(self, reason: str) -> None: ...


class Scheduler:
    """Start-time fair queueing: under overload each plant gets an equal share of the workers' time.

    A plant's tag is the virtual time at which it has paid for its last realization, and the lowest tag
    goes first. So a large plant waits longer between models than a small one, and none starves. A plant
    waits at most once, and its job is cut when a worker is free, so realizations that fall due merge.

    The virtual time also runs on by each claimant's share of the work done. Otherwise it would stand still
    while other plants keep falling due, and a tag just ahead of it would wait for the whole fleet.
    """

    def __init__(
        self,
        realize: Callable[[Any], Awaitable[Any]],
        catching_up: Callable[[], bool],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._realize, self._catching_up, self._clock = realize, catching_up, clock
        self._waiting: list[tuple[float, int, Claimant]] = []
        self._count = asyncio.Semaphore(0)
        self._claimed: set[Claimant] = set()  # waiting or running
        self._tags = weakref.WeakKeyDictionary[Claimant, float]()  # a reload may remove a plant
        self._times = weakref.WeakKeyDictionary[Claimant, tuple[float, ...]]()  # of the last three
        self._virtual_time = 0.0
        self._arrivals = itertools.count()

    def consider(self, plant: Claimant) -> None:
        if plant not in self._claimed and plant.due:
            self._claimed.add(plant)
            self._queue(
                plant, max(self._tags.get(plant, 0.0), self._virtual_time)
            )  # idle time earns no credit

    def _queue(self, plant: Claimant, tag: float) -> None:
        heapq.heappush(self._waiting, (tag, next(self._arrivals), plant))
        self._count.release()

    async def run(self, workers: int) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(workers):
                group.create_task(self._work())

    async def _work(self) -> None:
        while await self._count.acquire():
            await self._let_ingest_catch_up()
            tag, _, plant = heapq.heappop(self._waiting)
            self._virtual_time = max(self._virtual_time, tag)
            start = self._clock()
            await self._realize_for(plant)
            charge = self._charge(plant, self._clock() - start)
            self._tags[plant] = tag + charge
            self._virtual_time += charge / len(self._claimed)
            await asyncio.sleep(0)  # a plant that fails at once must not hold the event loop
            if plant.due:
                self._queue(plant, tag + charge)
            else:
                self._claimed.remove(plant)

    def _charge(self, plant: Claimant, seconds: float) -> float:
        """The plant's usual time. One search, or a pause of the service, would cost it dozens of turns."""
        times = self._times[plant] = (*self._times.get(plant, ())[-2:], seconds)
        return statistics.median_low(times)

    async def _let_ingest_catch_up(self) -> None:
        """A model of old samples is soon replaced, and slows the catching up. Models still never stop."""
        for _ in range(round(_LONGEST_DEFERRAL / _GLANCE)):
            if not self._catching_up():
                return
            await asyncio.sleep(_GLANCE)

    async def _realize_for(self, plant: Claimant) -> None:
        try:
            plant.finish(await self._realize(plant.job(hurried=bool(self._waiting) or self._catching_up())))
        except RealizationError as error:
            details = getattr(error, "__notes__", [])  # the worker's traceback
            _log.error("%s: the realization failed: %s", plant.name, "\n".join([str(error), *details]))
            plant.fail(str(error))
        except Exception as error:
            _log.exception("%s: the realization failed.", plant.name)
            plant.fail(f"{type(error).__name__}: {error}")
