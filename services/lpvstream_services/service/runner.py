"""Starting the service, running it and stopping it."""

import asyncio
import contextlib
import functools
import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from lpvstream import LpvstreamError
from lpvstream_services import reloading
from lpvstream_services.config import Config
from lpvstream_services.dashboard import Fleet, serve_http
from lpvstream_services.mqtt import BrokerSettings
from lpvstream_services.mqtt.client import client_options
from lpvstream_services.plant import PlantSpec
from lpvstream_services.realizations import jobs
from lpvstream_services.realizations.cluster import Cluster
from lpvstream_services.realizations.scheduler import RealizationError, Scheduler
from lpvstream_services.realizations.workers import Workers, default_count
from lpvstream_services.service.link import Link
from lpvstream_services.service.plant import Plant
from lpvstream_services.service.quarantine import set_aside_killers
from lpvstream_services.service.remote_link import RemoteLink
from lpvstream_services.service.roster import Roster
from lpvstream_services.service.rounds import TICK, Rounds
from lpvstream_services.service.shards import Shard
from lpvstream_services.service.writer import Writer
from lpvstream_services.store import Store

_log = logging.getLogger(__name__)

# All in seconds.
_SLICE = 0.005  # of work on samples, between two looks at the sockets
_SETTLING = 1.0  # after connecting, for the broker to deliver what it had queued
_LATE = 0.25  # for a message that is still waiting for its plant
_PATIENCE = 3.0  # for each step of a stop
_HTTP_RETRY = 5.0
_RELOAD_GLANCE = 0.2

_HANDOVER = 5  # turns of the event loop from one realization to the next, for which a worker stands idle
_DASK_TASKS = 16  # at a time, unless `workers` says otherwise
# What a reload cannot change: the fields of Config, and their names in the file.
_AT_START = {key: key for key in ("state_dir", "retention", "workers", "dask")} | {
    "broker": "[broker]",
    "http_listen": "http.listen",
    "http_hosts": "http.hosts",
}


class Reload(NamedTuple):
    """Whenever `asked` is set or `lpvstream reload` asks, `load` gives the configuration to go on with."""

    asked: asyncio.Event
    load: Callable[[], Config]


async def serve(
    config: Config, stop: asyncio.Event, *, shard: Shard | None = None, reload: Reload | None = None
) -> None:
    """Follow the plants of `config`, or this shard's share of them, until `stop` is set."""
    broker = config.broker
    if shard and broker.embedded:
        raise LpvstreamError("shards share one broker, so --shard needs a [broker] table with its url.")
    if client_options(broker)["password"] and not (broker.tls or broker.is_loopback):
        _log.warning(
            "The password crosses the network unencrypted. Start broker.url with mqtts:// or wss://."
        )
    jobs.reuse_freed_memory()
    specs = _share(config, shard)
    folder = config.state_dir / f"shard-{shard.number}" if shard else config.state_dir
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(Store(folder, config.retention))
        stack.enter_context(jobs.one_blas_thread())
        identity = (broker.client_id or store.identity) + (f"-{shard.number}" if shard else "")
        _log.info("Following %d of %d plants, with the store in %s.", len(specs), len(config.plants), folder)
        await _Service(config, shard, store, identity, reload).run(stop)


def _share(config: Config, shard: Shard | None) -> list[PlantSpec]:
    return [spec for name, spec in config.plants.items() if shard is None or shard.owns(name)]


def _link(broker: BrokerSettings, identity: str, writer: Writer) -> Link:
    if not broker.embedded:
        return RemoteLink(broker, identity, writer)
    from lpvstream_services.service.embedded_link import EmbeddedLink  # amqtt is slow to import

    return EmbeddedLink(broker, identity, writer.intake)


class _Service:
    def __init__(
        self, config: Config, shard: Shard | None, store: Store, identity: str, reload: Reload | None
    ) -> None:
        self._config, self._shard, self._reload = config, shard, reload
        self._fleet = Fleet()
        self._workers = Workers()
        self._cluster = Cluster(config.dask) if config.dask else None
        self._scheduler = Scheduler(
            functools.partial(jobs.realize_by, (self._cluster or self._workers).run), self._catching_up
        )
        self._rounds = Rounds()
        self._writer = Writer(store)
        self._intake = self._writer.intake
        self._link = _link(config.broker, identity, self._writer)
        self._roster = Roster(self._writer, self._link, self._fleet)
        self._plants = self._roster.plants
        self._ready = False

    async def run(self, stop: asyncio.Event) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                compiled = group.create_task(self._compile())
                await asyncio.sleep(0)  # the worker starts while this process loads its modules
                self._roster.create(_share(self._config, self._shard))
                following = group.create_task(self._follow(compiled))
                writing = group.create_task(self._writer.run(self._plants))
                linked = group.create_task(self._link.run(self._plants))
                group.create_task(self._serve_http(stop))
                await stop.wait()
                self._intake.closed = True
                await self._until(lambda: not (self._ready and self._intake.oldest()))
                following.cancel()
                compiled.cancel()
                await self._wind_down()
                writing.cancel()
                linked.cancel()
        except ExceptionGroup as errors:
            raise _first(errors) from None
        finally:
            self._workers.close()
            if self._cluster:
                await self._cluster.close()
            self._writer.close()
        _log.info("Stopped.")

    async def _compile(self) -> None:
        """In a worker, so that messages are journaled and keep-alives answered meanwhile."""
        try:
            await self._workers.run(jobs.compile_kernels)
        except RealizationError as error:
            _log.warning("The kernels could not be prepared, and will compile on first use: %s", error)
        await set_aside_killers(self._intake, self._writer.store, self._readers, self._workers)
        if self._cluster:
            self._workers.close()

    def _readers(self, topic: str) -> list[PlantSpec]:
        return [plant.pipeline.spec for plant in self._roster.matching(topic)]

    async def _follow(self, compiled: asyncio.Task[None]) -> None:
        await compiled
        from lpvstream._internal.tracking import all_cores

        with all_cores():  # for the Gram matrices, which need no interpreter
            await self._feed_plants()

    async def _feed_plants(self) -> None:
        await self._roster.start()
        while self._intake.taken_up_to() < self._intake.recovered:  # or counts would seem to fall
            await self._feed_slice()
        self._save_all()  # or each crash in a row would leave more to replay
        self._ready = True
        _log.info("Ready.")
        workers = self._config.workers or (_DASK_TASKS if self._cluster else default_count())
        async with asyncio.TaskGroup() as group:
            group.create_task(self._scheduler.run(workers))
            group.create_task(self._tend())
            if self._reload:
                group.create_task(self._reload_when_asked(self._reload))
            while True:
                await self._feed_slice()

    async def _reload_when_asked(self, reload: Reload) -> None:
        folder = self._writer.store.path.parent
        while True:
            await asyncio.sleep(_RELOAD_GLANCE)
            if (by_command := reloading.take_request(folder)) or reload.asked.is_set():
                reload.asked.clear()
                try:
                    done, text = True, await self._change_to(await asyncio.to_thread(reload.load))
                    _log.info("%s", text)
                except Exception as error:
                    done, text = False, f"The reload changed nothing: {error}"
                    _log.error("%s", text, exc_info=not isinstance(error, LpvstreamError))
                if by_command:
                    reloading.answer(folder, done, text)

    async def _change_to(self, config: Config) -> str:
        changes = await self._roster.change_to(_share(config, self._shard))
        self._scheduler.keep_only(self._plants)
        self._writer.store.loss = None  # someone is at the controls
        done = "; ".join(f"{kind} {', '.join(names)}" for kind, names in changes.items())
        kept = [
            key for field, key in _AT_START.items() if getattr(config, field) != getattr(self._config, field)
        ]
        later = f" The change to {' and '.join(kept)} takes effect at the next start." if kept else ""
        return f"Reloaded: {done or 'no plant has changed'}.{later}"

    def _save_all(self) -> None:
        for plant in self._plants:
            plant.catch_up()
            if plant.ledger.unsaved:
                self._writer.save(plant)

    async def _feed_slice(self) -> None:
        while not self._intake.backlog:
            self._writer.committed.clear()
            await self._writer.committed.wait()
        async with self._roster.feeding:
            deadline = time.monotonic() + _SLICE
            with self._rounds.working():
                while self._intake.backlog and time.monotonic() < deadline:
                    entry = self._intake.take()
                    for plant in self._roster.matching(entry.topic):
                        if plant.receive(entry, self._rounds.stretched):
                            self._scheduler.consider(plant)
        await asyncio.sleep(0)

    async def _tend(self) -> None:
        while True:
            turns = self._rounds.begin(len(self._plants))
            for turn in range(turns):
                next_tick = time.monotonic() + TICK
                self._fleet.set_connected(self._link.client is not None)
                pause_at = 0.0
                for plant in self._plants[turn::turns]:
                    if time.monotonic() > pause_at:
                        for _ in range(_HANDOVER):
                            await asyncio.sleep(0)
                        now, problem = self._stream_time(), self._problem()
                        pause_at = time.monotonic() + _SLICE
                    with self._rounds.working():
                        plant.tend(now, problem or self._trouble_of(plant))
                    self._scheduler.consider(plant)
                await asyncio.sleep(max(next_tick - time.monotonic(), 0))

    def _stream_time(self) -> float | None:
        """The moment up to which the plants have had every message, if that is known."""
        if time.monotonic() - self._link.connected_at < _SETTLING:
            return None
        oldest = self._intake.oldest()
        return oldest.arrival if oldest else time.time()

    def _catching_up(self) -> bool:
        backlog = self._intake.backlog
        return bool(backlog) and time.time() - backlog[0].arrival > _LATE

    def _problem(self) -> str | None:
        return self._writer.problem or (self._cluster.problem if self._cluster else None)

    def _trouble_of(self, plant: Plant) -> str | None:
        return self._scheduler.delay(plant) or self._roster.troubles.get(plant.name)

    def _health(self) -> str | None:
        return (
            self._writer.problem
            or self._writer.store.loss
            or self._link.problem
            or self._problem()
            or self._scheduler.delay()
            or next(iter(self._roster.troubles.values()), None)
        )

    async def _serve_http(self, stop: asyncio.Event) -> None:
        """A taken port must not cost samples, so carry on without it and keep trying."""
        complained = False
        while not stop.is_set():
            try:
                await serve_http(
                    self._fleet, self._config.http_listen, stop, self._health, self._config.http_hosts
                )
            except LpvstreamError as error:
                if not complained:
                    _log.error("%s The service runs without it until the address is free.", error)
                complained = True
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_HTTP_RETRY):
                        await stop.wait()

    async def _wind_down(self) -> None:
        """Only a courtesy: whatever this leaves undone, the next start finds in the journal."""
        if self._ready:
            self._save_all()
        self._writer.wake()
        await self._until(lambda: self._writer.idle or bool(self._writer.problem))
        if self._ready:
            for plant in self._plants:
                plant.tend(None, self._problem() or self._trouble_of(plant))
        self._link.say_goodbye()
        await self._until(lambda: not (self._link.client and self._link.client.unconfirmed))

    @staticmethod
    async def _until(condition: Callable[[], bool]) -> None:
        for _ in range(round(_PATIENCE / _SLICE)):
            if condition():
                return
            await asyncio.sleep(_SLICE)


def _first(errors: BaseException) -> BaseException:
    while isinstance(errors, BaseExceptionGroup):
        errors = errors.exceptions[0]
    return errors
