import json

import pytest

from lpvstream_services.commands.history import _line
from lpvstream_services.store import Event
from support.published import snapshot


@pytest.mark.parametrize(
    "structure",
    [{"plant_order": 2, "delays": [3, 0], "disturbance_states": 1}, {"delays": [7, 0]}],
    ids=["dead time by path", "as 0.2 stored it"],
)
def test_dead_time_is_no_part_of_the_listed_order(structure):
    payload = json.dumps(snapshot(order=9, structure=structure)).encode()
    assert "order 2," in _line(Event("model", 0.0, payload))
