from collections import Counter

import pytest

from lpvstream._errors import LpvstreamError
from lpvstream_services.service.shards import Shard, owner
from support.broker import free_port, wait_until
from support.service import record, send, status

NAMES = [f"pump-{number}" for number in range(4000)]


@pytest.mark.parametrize("shards", [1, 2, 7, 19])
def test_a_new_shard_takes_its_share_and_nothing_else_moves(shards):
    before, after = ([owner(name, count) for name in NAMES] for count in (shards, shards + 1))
    assert {new for old, new in zip(before, after, strict=True) if new != old} == {shards}
    shares = [Counter(after)[number] for number in range(shards + 1)]
    assert shares == pytest.approx([len(NAMES) / (shards + 1)] * (shards + 1), rel=0.25)


def test_owners_never_change_between_releases():
    assert [owner(name, 10) for name in NAMES[:8]] == [2, 4, 8, 5, 9, 0, 7, 2]


@pytest.mark.parametrize("text", ["2/2", "0/0", "1", "-1/2", "a/b", ""])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(LpvstreamError, match="I from 0 to N - 1"):
        Shard.parse(text)


def test_two_shards_share_the_plants_and_fail_apart(site, mosquitto, peer):
    plants, columns = list("abcdef"), record(200)
    site.configure({"url": mosquitto.url, "client_id": "site"}, {name: {} for name in plants})
    first = site.start("--shard", "0/2")
    site.start("--shard", "1/2", "--listen", f"127.0.0.1:{free_port()}")
    owners = {plant: status(peer, plant)["service"] for plant in plants}
    shares = [peer.json(f"lpvstream/_service/site-{number}")["plants"] for number in (0, 1)]
    assert all(shares)
    assert sorted(shares[0] + shares[1]) == plants
    assert owners == {plant: f"site-{number}" for number in (0, 1) for plant in shares[number]}

    first.kill()
    for plant in plants:
        send(peer, columns, 0, 200, plant)
    for plant in shares[1]:
        status(peer, plant, accepted=200)
    wait_until(lambda: peer.json("lpvstream/_service/site-0")["state"] == "offline", "last will")
    assert [status(peer, plant)["accepted"] for plant in shares[0]] == [0] * len(shares[0])
    assert [topic for topic, _ in peer.messages].count("lpvstream/_service/site-1") == 1

    site.start("--shard", "0/2")
    for plant in shares[0]:
        status(peer, plant, accepted=200, service="site-0")
