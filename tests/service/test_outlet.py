"""What a plant publishes while the broker is behind."""

import json
from types import SimpleNamespace

from lpvstream_services.dashboard import Fleet
from lpvstream_services.plant import Message, PlantSpec
from lpvstream_services.service.outlet import Outlet, to_json
from support.pipeline import SETTINGS


def test_a_broker_that_was_behind_gets_each_topics_newest_message_in_order_and_no_more():
    sent = []
    link = SimpleNamespace(client=object(), open=True, identity="me", notice=lambda _: None)
    link.send = lambda topic, payload, _: sent.append((topic.split("/")[2], json.loads(payload)["number"]))
    outlet = Outlet(PlantSpec.from_table("twin", SETTINGS), link, Fleet())
    outlet.republish([Message("reference", {"number": 0})])

    link.open = False
    for number in (1, 2):
        outlet.report({"state": "tracking", "number": number}, None)
        outlet.publish([Message("trace", {"number": number})])
    outlet.report({"state": "tracking", "number": 3}, None)
    link.open = True
    outlet.send_withheld()

    assert sent == [("reference", 0), ("trace", 2), ("status", 3)]
    assert not outlet.behind
    link.client = object()
    assert outlet.behind


def test_any_text_can_be_published():
    payload = {"last_rejection": "half a pair: \ud83d, °C", "accepted": 2**70}
    assert json.loads(to_json(payload)) == payload
