"""The plants that the service follows at present: starting them, and exchanging them at a reload."""

import asyncio
import logging

from lpvstream import LpvstreamError
from lpvstream_services.dashboard import Fleet
from lpvstream_services.plant import PlantSpec
from lpvstream_services.prior_files import read_prior
from lpvstream_services.service import recovery
from lpvstream_services.service.link import Link, router
from lpvstream_services.service.outlet import Outlet
from lpvstream_services.service.plant import Plant
from lpvstream_services.service.writer import Writer

_log = logging.getLogger(__name__)

_GLANCE = 0.005  # seconds


class Roster:
    """`plants` stays the same list, so whoever holds it sees each change.

    A plant whose `baseline` or `model` cannot be used at the start runs without it, and `troubles` says so.
    """

    def __init__(self, writer: Writer, link: Link, fleet: Fleet) -> None:
        self.plants: list[Plant] = []
        self.troubles: dict[str, str] = {}
        self.feeding = asyncio.Lock()  # no message is handed out while plants change hands
        self._writer, self._link, self._fleet = writer, link, fleet
        self._replace([], [])

    def create(self, specs: list[PlantSpec]) -> None:
        """Enough to subscribe and to journal. `start` must follow."""
        self._replace([], self._new_plants(specs, starting=True))

    async def start(self) -> None:
        for plant in self.plants:
            try:
                await self._restore([plant])
            except LpvstreamError as error:
                self._do_without_files(plant.name, error)
                plant.start_afresh()  # with no trace of the files
                await self._restore([plant])
        await self._show(self.plants, len(self.plants))

    async def change_to(self, specs: list[PlantSpec]) -> dict[str, list[str]]:
        """Follow `specs` from now on, and return the names by kind of change. An error changes nothing.

        Messages go on into the journal meanwhile, and wait there. A changed plant passes through the store.
        """
        coming = await asyncio.to_thread(self._new_plants, specs)
        present, new, wanted = ({one.name for one in group} for group in (self.plants, coming, specs))
        leaving = [plant for plant in self.plants if plant.name in new or plant.name not in wanted]
        await self._restore([plant for plant in coming if plant.name not in present])
        async with self.feeding:
            for plant in leaving:
                plant.retire()
            while any(plant.saving for plant in leaving):  # noqa: ASYNC110
                await asyncio.sleep(_GLANCE)
            try:
                await self._restore([plant for plant in coming if plant.name in present])
            except Exception:
                for plant in leaving:
                    plant.resume()
                raise
            for plant in leaving:
                self._fleet.plants.pop(plant.name, None)
                self.troubles.pop(plant.name, None)
            await self._show(coming, len(specs))
            self._replace(leaving, coming)
        self._link.resubscribe()
        changes = {"added": new - present, "changed": new & present, "removed": present - wanted}
        return {kind: sorted(names) for kind, names in changes.items() if names}

    def _new_plants(self, specs: list[PlantSpec], starting: bool = False) -> list[Plant]:
        """A plant for each spec that none has yet, with the same files behind it."""
        present, plants = {p.name: (p.pipeline.spec, p.fingerprint) for p in self.plants}, []
        for spec in specs:
            try:
                prior = read_prior(spec)
            except LpvstreamError as error:
                if spec.name in present and present[spec.name][0] == spec:
                    _log.warning("%s The plant goes on as it was.", error)
                    continue
                if not starting:
                    raise
                self._do_without_files(spec.name, error)
                prior = None
            if present.get(spec.name) == (spec, prior and prior.fingerprint):
                continue
            try:
                plants.append(Plant(spec, Outlet(spec, self._link, self._fleet), self._writer, prior))
            except LpvstreamError as error:
                raise LpvstreamError(f"[plants.{spec.name}]: {error}") from None
        return plants

    def _do_without_files(self, name: str, error: LpvstreamError) -> None:
        self.troubles[name] = f"{error} The plant runs without its files until they are mended and reloaded."
        _log.error("%s", self.troubles[name])

    async def _restore(self, plants: list[Plant]) -> None:
        for plant in plants:
            await self._writer.call(recovery.restore, plant, self._writer.store)
            if plant.fingerprint:
                await asyncio.to_thread(plant.take_prior)

    async def _show(self, plants: list[Plant], fleet_size: int) -> None:
        for plant in plants:
            events = await self._writer.call(recovery.past_events, plant, self._writer.store, fleet_size)
            recovery.show(plant, events, self._fleet)
            plant.begin()

    def _replace(self, leaving: list[Plant], coming: list[Plant]) -> None:
        gone = set(leaving)
        self.plants[:] = [plant for plant in self.plants if plant not in gone] + coming
        self.matching = router(self.plants, lambda plant: {*plant.topics, plant.model_topic})
