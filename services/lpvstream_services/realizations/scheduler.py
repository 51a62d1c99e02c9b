"""Sharing the workers fairly between the plants whose realizations are due."""

import asyncio
import contextlib
import heapq
import itertools
import logging
import math
import statistics
import time
import weakref
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from typing import Any, Protocol

_log = logging.getLogger(__name__)

# All in seconds.
_LONGEST_DEFERRAL, _GLANCE = 1.0, 0.02
_LONG, _LONGEST_ON_SPARE, _SPARE_GLANCE = 5.0, 20.0, 0.1  # the spare may first have to start its process
_OVERDUE = 60.0


class RealizationError(Exception):
    """A realization ended without an outcome. The message is the reason, in plain words."""


class Schedulable(Protocol):
    """What the scheduler needs of a plant."""

    name: str

    @property
    def due(self) -> bool: ...
    def job(self, hurried: bool) -> Any: ...
    def finish(self, outcome: Any) -> None: ...
    def fail(self, reason: str) -> None: ...


@dataclass(order=True)
class _Turn:
    tag: float
    number: int
    plant: Schedulable = field(compare=False)
    since: float = field(compare=False)  # when it began to wait, or to run
    job: Any = field(compare=False)  # from when it is cut until it is answered
    limit: asyncio.Timeout | None = field(compare=False, default=None)  # while it runs

    def interrupt(self) -> None:
        if self.limit and not self.limit.expired():
            self.limit.reschedule(0)


class Scheduler:
    """Start-time fair queueing: under overload each plant gets an equal share of the workers' time.

    A plant's tag is the virtual time at which it has paid for its last realization, and the lowest tag
    goes first. So a large plant waits longer between models than a small one, and none starves. A plant
    waits at most once, and its job is cut when a worker is free, so realizations that fall due merge.

    The virtual time also runs on by each plant's share of the work done. Otherwise it would stand still
    while other plants keep falling due, and a tag just ahead of it would wait for the whole fleet.
    """

    def __init__(
        self,
        realize: Callable[[Any], Awaitable[Any]],
        catching_up: Callable[[], bool],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._realize, self._catching_up, self._clock = realize, catching_up, clock
        self._waiting: list[_Turn] = []
        self._arrived = asyncio.Event()
        self._claimed: dict[Schedulable, _Turn] = {}  # waiting or running
        self._running: list[_Turn] = []
        self._tags = weakref.WeakKeyDictionary[Schedulable, float]()  # a reload may remove a plant
        self._times = weakref.WeakKeyDictionary[Schedulable, tuple[float, ...]]()  # of the last three
        self._virtual_time = 0.0
        self._arrivals = itertools.count()

    def consider(self, plant: Schedulable) -> None:
        if plant not in self._claimed and plant.due:  # idle time earns no credit
            self._queue(plant, max(self._tags.get(plant, 0.0), self._virtual_time))

    def keep_only(self, plants: Collection[Schedulable]) -> None:
        """Forget all others, and end their realizations."""
        for plant in self._claimed.keys() - set(plants):
            self._claimed.pop(plant).interrupt()
        self._waiting = sorted(turn for turn in self._waiting if turn.plant in self._claimed)

    def delay(self, plant: Schedulable | None = None) -> str | None:
        """A sentence, if `plant`, or else any, has waited too long for a worker."""
        turns = self._waiting if plant is None else [self._claimed.get(plant)]
        for turn in turns:
            if turn and not turn.limit and self._clock() - turn.since > _OVERDUE:
                return (
                    f"The next model of {turn.plant.name} has waited over {_OVERDUE:g} s for a worker. "
                    "Raise workers or realize_every, or add cores."
                )
        return None

    async def run(self, workers: int) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(workers):
                group.create_task(self._work())
            await self._lend_spare(workers, group)

    def _queue(self, plant: Schedulable, tag: float, job: Any = None) -> None:
        turn = self._claimed[plant] = _Turn(tag, next(self._arrivals), plant, self._clock(), job)
        heapq.heappush(self._waiting, turn)
        self._arrived.set()

    async def _work(self) -> None:
        while await self._arrived.wait():
            if self._waiting:
                await self._let_ingest_catch_up()
            if self._waiting:
                await self._serve(heapq.heappop(self._waiting))
            else:
                self._arrived.clear()

    async def _lend_spare(self, workers: int, group: asyncio.TaskGroup) -> None:
        """While long realizations hold every worker, one more serves the others, the quick ones first.

        A realization that turns out long there too gives way, and starts again on an ordinary worker.
        """
        spare: _Turn | None = None
        while True:
            await asyncio.sleep(_SPARE_GLANCE)
            now = self._clock()
            if sum(turn is not spare and now - turn.since > _LONG for turn in self._running) < workers:
                continue
            if not (untried := [turn for turn in self._waiting if turn.job is None]):
                continue
            if spare and spare.limit:
                if now - spare.since > _LONGEST_ON_SPARE:
                    spare.interrupt()
                continue
            spare = min(
                untried, key=lambda turn: (min(self._times.get(turn.plant, [math.inf])) > _LONG, turn)
            )
            self._waiting = sorted(turn for turn in self._waiting if turn is not spare)
            group.create_task(self._serve(spare))

    async def _serve(self, turn: _Turn) -> None:
        plant, tag = turn.plant, turn.tag
        self._virtual_time = max(self._virtual_time, tag)
        turn.since = self._clock()
        self._running.append(turn)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None) as turn.limit:
                await self._realize_for(turn)
                turn.job = None
        self._running.remove(turn)
        turn.limit, seconds = None, self._clock() - turn.since
        await asyncio.sleep(0)  # a plant that fails at once must not hold the event loop
        if self._claimed.get(plant) is not turn:
            return
        if turn.job is not None:
            self._queue(plant, tag, turn.job)
            return
        charge = self._charge(plant, seconds)
        self._tags[plant] = tag + charge
        self._virtual_time += charge / len(self._claimed)
        if plant.due:
            self._queue(plant, tag + charge)
        else:
            del self._claimed[plant]

    def _charge(self, plant: Schedulable, seconds: float) -> float:
        """The plant's usual time. One search, or a pause of the service, would cost it dozens of turns."""
        times = self._times[plant] = (*self._times.get(plant, ())[-2:], seconds)
        return statistics.median_low(times)

    async def _let_ingest_catch_up(self) -> None:
        """A model of old samples is soon replaced, and slows the catching up. Models still never stop."""
        for _ in range(round(_LONGEST_DEFERRAL / _GLANCE)):
            if not self._catching_up():
                return
            await asyncio.sleep(_GLANCE)

    async def _realize_for(self, turn: _Turn) -> None:
        plant = turn.plant
        try:
            if turn.job is None:
                turn.job = plant.job(hurried=bool(self._waiting) or self._catching_up())
            plant.finish(await self._realize(turn.job))
        except RealizationError as error:
            details = getattr(error, "__notes__", [])  # the worker's traceback
            _log.error("%s: the realization failed: %s", plant.name, "\n".join([str(error), *details]))
            plant.fail(str(error))
        except Exception as error:
            _log.exception("%s: the realization failed.", plant.name)
            plant.fail(f"{type(error).__name__}: {error}")
