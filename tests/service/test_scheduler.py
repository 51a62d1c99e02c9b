import asyncio
import math

import pytest

from lpvstream_services.realizations import scheduler as scheduler_module
from lpvstream_services.realizations.scheduler import RealizationError, Scheduler


class Claimant:
    """Always due, unless told otherwise. A realization takes `cost` seconds of a simulated clock."""

    def __init__(self, cost, error=None):
        self.name, self.cost, self.error = "plant", cost, error
        self.due, self.finished, self.reasons = True, 0, []

    def job(self, hurried):
        self.hurried = hurried
        return self

    def finish(self, _outcome):
        self.finished += 1

    def fail(self, reason):
        self.reasons.append(reason)


class OneWorker:
    def __init__(self):
        self.now, self.behind, self.glances = 0.0, False, 0
        self.scheduler = Scheduler(self._realize, self._catching_up, lambda: self.now)

    async def run(self, plants, until):
        for plant in plants:
            self.scheduler.consider(plant)
            self.scheduler.consider(plant)  # asking twice earns nothing
        while self.now < until:  # noqa: ASYNC110
            await asyncio.sleep(0)

    def _catching_up(self):
        self.glances += 1
        return self.behind

    async def _realize(self, plant):
        self.now += plant.cost
        if plant.error:
            raise plant.error


@pytest.fixture
async def worker():
    worker = OneWorker()
    task = asyncio.create_task(worker.scheduler.run(1))
    yield worker
    task.cancel()


async def test_overloaded_plants_get_equal_time(worker):
    plants = [Claimant(cost) for cost in (1, 1, 5, 20)]
    await worker.run(plants, until=800)
    assert [plant.cost * plant.finished for plant in plants] == pytest.approx([200] * 4, abs=20)


async def test_a_plant_that_was_idle_cannot_shut_out_the_others(worker):
    busy, late = Claimant(1), Claimant(1)
    await worker.run([busy], until=100)
    await worker.run([late], until=120)
    assert late.finished == pytest.approx(10, abs=2)


async def test_a_job_is_hurried_only_while_others_wait(worker):
    first, second = Claimant(1), Claimant(1)
    await worker.run([first], until=5)
    assert not first.hurried
    await worker.run([second], until=10)
    assert first.hurried


async def test_a_backlog_defers_models_but_does_not_stop_them(worker):
    plant, worker.behind = Claimant(1), True
    await worker.run([plant], until=1)
    assert plant.finished == 1
    assert worker.glances > 10


async def test_a_failure_reaches_only_its_own_plant(worker):
    plants = [Claimant(1, RealizationError("no memory")), Claimant(1, KeyError("bug")), Claimant(1)]
    await worker.run(plants, until=30)
    assert [set(plant.reasons) for plant in plants] == [{"no memory"}, {"KeyError: 'bug'"}, set()]
    assert plants[2].finished == pytest.approx(10, abs=1)


async def test_one_slow_realization_costs_a_plant_no_turns(worker):
    unlucky, other = Claimant(1), Claimant(1)
    await worker.run([unlucky, other], until=10)
    unlucky.cost = 50
    await worker.run([], until=50)
    unlucky.cost = 1
    await worker.run([], until=80)
    assert unlucky.finished == pytest.approx(other.finished, abs=1)


async def test_a_dearer_plant_does_not_wait_for_all_that_fall_due_after_it(worker):
    """The queue never empties, as one more plant falls due with each that is served."""
    dear, fleet, served = Claimant(3), [Claimant(1) for _ in range(200)], []

    def finish(plant):
        plant.due = False
        served.append(plant)
        for following in [fleet[len(served) + 4]] + [dear] * (len(served) == 10):
            following.due = True
            worker.scheduler.consider(following)

    for plant in (dear, *fleet):
        plant.finish = lambda _, plant=plant: finish(plant)
    await worker.run([dear, *fleet[:5]], until=100)
    assert served.count(dear) == 2
    assert 10 < served.index(dear, 1) < 30


class Crowd:
    """Two workers. A realization of infinite cost never ends."""

    def __init__(self):
        self.now, self.running, self.starts = 0.0, [], []
        self.scheduler = Scheduler(self._realize, lambda: False, lambda: self.now)

    async def after(self, seconds, *plants):
        for plant in plants:
            self.scheduler.consider(plant)
        for _ in range(seconds):
            self.now += 1
            for _ in range(10):
                await asyncio.sleep(0)

    async def _realize(self, plant):
        self.running.append(plant)
        self.starts.append(plant)
        try:
            await (asyncio.Event().wait() if plant.cost == math.inf else asyncio.sleep(0))
            plant.due = False
        finally:
            self.running.remove(plant)


@pytest.fixture
async def crowd(monkeypatch):
    monkeypatch.setattr(scheduler_module, "_SPARE_GLANCE", 0)
    crowd = Crowd()
    task = asyncio.create_task(crowd.scheduler.run(2))
    yield crowd
    task.cancel()


@pytest.mark.parametrize("searches", [2, 3, 6])
async def test_long_searches_keep_no_small_plant_waiting(crowd, searches):
    small, large = Claimant(1), [Claimant(math.inf) for _ in range(searches)]
    await crowd.after(1, small)
    await crowd.after(10, *large)
    for finished in range(2, 12):
        small.due = True
        await crowd.after(25, small)
        assert small.finished == finished and len(crowd.running) <= 3
    assert all(crowd.starts.count(plant) <= 1 for plant in large)
    assert crowd.scheduler.delay(small) is crowd.scheduler.delay(large[0]) is None
    if searches > 2:
        assert "waited over 60 s" in crowd.scheduler.delay(large[2]) and crowd.scheduler.delay()


async def test_removing_a_plant_frees_its_worker(crowd):
    large = [Claimant(math.inf) for _ in range(4)]
    await crowd.after(1, *large)
    crowd.scheduler.keep_only([large[1], large[3]])
    await crowd.after(1)
    assert crowd.running == [large[1], large[3]]
    assert not any(plant.reasons for plant in large)
