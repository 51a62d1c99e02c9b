"""Only a large fleet on a busy service waits longer for its turns."""

import pytest

from lpvstream_services.service.rounds import TICK, Rounds


class Service:
    def __init__(self, plants):
        self.now, self.plants = 0.0, plants
        self.rounds = Rounds(lambda: self.now)

    def settled_round(self, per_turn, per_second):
        """Seconds, where a plant's work has a part for each turn and a part for each second of samples."""
        for _ in range(30):
            length = self.rounds.begin(self.plants) * TICK
            work = self.plants * (per_turn + per_second * length)
            with self.rounds.working():
                self.now += work
            self.now += max(length - work, 0)
        return length


@pytest.mark.parametrize(
    ("plants", "per_second", "expected"),
    [(1, 0.9, 0.1), (100, 0.009, 0.8), (300, 0.003, 1.5), (5000, 1e-3, 3)],
)
def test_the_longest_round_follows_the_fleet(plants, per_second, expected):
    service = Service(plants)
    assert service.settled_round(5e-4, per_second) == pytest.approx(expected)
    assert service.rounds.stretched == (expected > 1)


def test_rounds_stretch_only_as_far_and_as_long_as_needed():
    service = Service(1000)
    assert 1.2 < service.settled_round(5e-4, 1e-4) < 2.1
    assert service.settled_round(5e-5, 1e-5) == pytest.approx(0.8)
    assert not service.rounds.stretched
