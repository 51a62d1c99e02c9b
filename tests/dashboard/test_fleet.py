"""From published messages to conditions, histories and metrics."""

import asyncio
import json
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from lpvstream import LpvstreamError
from lpvstream_services.dashboard import Fleet, metrics, serve_http, views
from support.published import NOW, Site, drift, evidence, fetch, healthy, lag, snapshot, status, trace


def row(site):
    (only,) = views.fleet_view(site.fleet)["plants"]
    return only


def details(site):
    return views.plant_view(site.fleet, site.fleet.plants["pump"])


CASES = {
    "alarm": (
        healthy() | {"drift": drift("alarm", cause="offset", channel="y2", size=0.2)},
        "y2 changed by +0.2",
    ),
    "offline": (healthy() | {"status": status(service="gone")}, "service is offline"),
    "stale": (healthy() | {"status": status(updated=NOW - 3 * 3600)}, "No sample for 3 h"),
    "warning": (healthy() | {"drift": drift("warning")}, "may have changed"),
    "waiting": ({"status": status(accepted=0, last_rejection="it has no time")}, "rejected: it has no time"),
    "warming": ({"status": status(accepted=1200)}, "1,200 samples"),
    "unwatched": (healthy() | {"drift": drift(watching=False, reason="It is off.")}, "It is off."),
    "held": (healthy() | {"status": status(reason="u1 is constant")}, "u1 is constant."),
    "calibrating": (healthy() | {"drift": drift("calibrating", reason="Too few samples.")}, "Too few"),
    "ok": (healthy() | {"drift": drift(out_of_range=["p1"])}, "range of p1"),
}


def test_every_condition_is_explained_and_the_worst_come_first():
    site = Site()
    site.publish("_service", gone={"state": "offline"}, a={"state": "online"})
    for name in sorted(CASES):
        site.publish(name, **CASES[name][0])
    rows = views.fleet_view(site.fleet)["plants"]
    assert [(row["name"], row["condition"]) for row in rows] == [(name, name) for name in CASES]
    for row in rows:
        assert CASES[row["name"]][1] in row["explanation"]


def test_an_outage_does_not_hide_an_alarm():
    site = Site()
    site.publish("pump", **CASES["alarm"][0])
    site.publish("_service", a={"state": "offline"})
    assert row(site)["condition"] == "alarm"
    assert "offline" in row(site)["explanation"]


def test_staleness_follows_the_plants_own_rhythm():
    site = Site()
    site.publish("pump", **healthy())
    for block in range(1, 4):
        site.now += 300
        site.publish("pump", status=status(accepted=10_000 + 600 * block))
    site.now += 600
    assert row(site)["condition"] == "ok"
    site.now += 600
    site.publish("pump", status=status(accepted=11_800, rejected=5, updated=site.now))
    assert row(site)["condition"] == "stale"


def test_a_plant_that_diverges_in_simulation_shows_its_prediction_fit():
    site = Site()
    site.publish("pump", model=snapshot(quality={"simulation_fit": [90, None], "prediction_fit": [97, 96]}))
    assert (row(site)["fit_kind"], row(site)["fit"]) == ("prediction", 96)


def exported(site, name):
    families = text_string_to_metric_families(metrics.Scrape(site.fleet, None).text().decode())
    return [sample for family in families for sample in family.samples if sample.name == f"lpvstream_{name}"]


BLIND = {"watching": False, "reason": "It is off."}
UNWATCHED = {
    "it says so": ({"drift": drift(**BLIND)}, "unwatched", "It is off."),
    "model held": ({"drift": drift(**BLIND), "status": status(reason="no move")}, "unwatched", "It is off."),
    "in alarm": ({"drift": drift("alarm", **BLIND)}, "alarm", "It is off."),
    "in warning": ({"drift": drift("warning", **BLIND)}, "warning", "It is off."),
    "no sample yet": ({"drift": drift("calibrating", time=None, **BLIND)}, "calibrating", "It is off."),
    "an old report": (
        {"drift": drift(watching=True), "status": status(updated=NOW - 999)},
        "stale",
        "No sample",
    ),
}


@pytest.mark.parametrize(("payloads", "condition", "reason"), UNWATCHED.values(), ids=UNWATCHED)
def test_ok_never_means_not_looking(payloads, condition, reason):
    site = Site()
    site.publish("pump", **healthy() | payloads)
    assert row(site)["condition"] == condition
    assert reason in row(site)["explanation"]
    assert "No drift" not in row(site)["explanation"]
    assert [sample.value for sample in exported(site, "drift_watching")] == [0]
    assert reason in exported(site, "drift_info")[0].labels["reason"]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"usable": False, "unusable": "It is poor."}, "poor"), ({"service": "gone"}, "offline")],
)
def test_usable_is_never_a_stale_word(keys, reason):
    site = Site()
    site.publish("_service", gone={"state": "offline"})
    site.publish("pump", **healthy() | {"status": status(**keys)})
    assert [sample.value for sample in exported(site, "model_usable")] == [0]
    assert reason in exported(site, "model_info")[0].labels["unusable"]


def test_an_old_reason_is_not_joined_to_a_new_one():
    site = Site()
    held = status(state="holding", reason="The plant is stopped.")
    site.publish(
        "pump", **healthy() | {"status": held, "drift": drift(watching=False, reason="It is starting.")}
    )
    assert row(site)["explanation"] == "It is starting."


def test_unwatched_spells_do_not_push_an_alarm_out_of_the_events():
    site = Site()
    site.publish("pump", **healthy() | {"drift": drift("alarm", time=0.0, cause="stuck", channel="y2")})
    for step in range(1, 203):
        site.publish("pump", drift=drift(time=float(step), **BLIND | {"watching": step % 4 in (0, 3)}))
    assert [(event["time"], event["state"], event["change"]) for event in details(site)["events"]] == [
        (0, "alarm", "The sensor of y2 is stuck."),
        (1, "ok", None),
        (201, "unwatched", "It is off."),
    ]
    assert row(site)["drift"] is None


def test_a_dropped_reference_is_not_drawn():
    site = Site()
    site.publish("pump", reference=snapshot(version=4), drift=drift("calibrating", reference=4))
    assert details(site)["reference"]["version"] == 4
    site.publish("pump", drift=drift("calibrating", reference=None))
    assert details(site)["reference"] is None


def test_history_is_bounded_and_ignores_redelivery():
    site = Site()
    for step in range(1500):
        for _ in range(2):
            site.publish("pump", drift=drift(("ok", "warning")[step % 2], time=float(step)))
    assert [test[0] for test in details(site)["tests"]] == list(range(500, 1500))
    assert len(details(site)["events"]) == 50


def test_history_starts_again_after_a_reset():
    site = Site()
    for version in (5, 6, 1):
        site.publish("pump", model=snapshot(version=version), drift=drift(time=100.0 * version))
    assert [fit["version"] for fit in details(site)["fits"]] == [1]
    assert [test[0] for test in details(site)["tests"]] == [100]


def test_a_plant_leaves_when_its_retained_messages_are_deleted():
    site = Site()
    site.publish("pump", **healthy())
    for suffix in ("model/json", "status", "drift"):
        assert row(site)["name"] == "pump"
        site.fleet.receive(f"lpvstream/pump/{suffix}", b"")
    assert not site.fleet.plants


@pytest.mark.parametrize("payload", [b"\xc1", b"{not json", b"[]", b"{}", b"[" * 100_000], ids=range(5))
def test_a_bad_payload_changes_nothing(payload, caplog):
    site = Site()
    site.publish("pump", **healthy())
    before = details(site)
    for suffix in ("status", "drift", "model/json", "trace", "reference", "samples", "model"):
        site.fleet.receive(f"lpvstream/pump/{suffix}", payload)
    assert details(site) == before
    assert "lpvstream/pump/status" in caplog.text


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.text() | st.sampled_from([0, 10**400, "\ud800", "alarm"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("simulation_fit"), inner),
    max_leaves=5,
)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_no_field_of_any_message_can_break_the_pages(data):
    site, payloads = Site(), healthy() | {"trace": trace(), "reference": snapshot()}
    payloads["drift"] = drift(
        "alarm", cause="gain", channel="u1", size=0.1, onset=5.0, out_of_range=[], **BLIND
    )
    payloads["drift"]["channels"] = [{"channel": "u1", "share": 0.5}]
    payloads["status"]["evidence"] = evidence()
    bands = {"gain_bands": [[[1, 2, 3]]], "time_constant_bands": [[1, 2, None]], "delay_bands": [[2, 4]]}
    banded = lag(
        delay=3, wander=True, quality=bands | {"operating_point": [], "signal_ranges": {"u": [0, 1]}}
    )
    payloads[data.draw(st.sampled_from(["model", "reference"]))] = banded
    parts = [*payloads.values(), banded["quality"], banded["structure"], payloads["status"]["evidence"]]
    for message in data.draw(st.lists(st.sampled_from(parts), min_size=1, max_size=4)):
        message[data.draw(st.sampled_from(sorted(message)))] = data.draw(ANY_JSON)
    site.publish("pump", **healthy())
    site.publish("pump", **payloads)
    assert json.dumps([row(site), details(site)], allow_nan=False, ensure_ascii=False).encode()
    assert metrics.Scrape(site.fleet, None).text()


def test_metrics_mirror_the_messages(site):
    name = 'pump "7"\\'
    site.publish(name, **CASES["alarm"][0] | {"status": status(evidence=evidence())})
    site.now += 7
    families = text_string_to_metric_families(fetch(f"{site.url}/metrics")[1])
    found = {
        (
            sample.name.removeprefix("lpvstream_"),
            *(v for k, v in sorted(sample.labels.items()) if k != "plant"),
        ): sample.value
        for family in families
        for sample in family.samples
        if sample.labels.get("plant") == name
    }
    expected = {
        ("samples_accepted_total",): 10_000,
        ("unrealized_samples",): 1_000,
        ("silence_seconds",): 7,
        ("model_age_seconds",): 107,
        ("model_fit_percent", "simulation", "y2"): 95,
        ("window_oldest_seconds",): 46_800,
        ("window_newest_seconds",): 300,
        ("model_warnings",): 0,
        ("model_usable",): 1,
        ("model_pinned",): 0,
        ("drift_acknowledged",): 0,
        ("drift_watching",): 1,
        ("drift_info", "offset", "y2", ""): 1,
        ("drift_statistic",): 4,
        ("drift_state", "alarm"): 1,
        ("drift_state", "ok"): 0,
        ("condition", "alarm"): 1,
    }
    assert {key: found[key] for key in expected} == expected


def test_healthz_names_the_problem(site):
    assert fetch(f"{site.url}/healthz") == (200, "ok\n")
    site.problem = "The disk is full."
    assert fetch(f"{site.url}/healthz") == (503, "The disk is full.\n")


@pytest.mark.parametrize("path", ["/", "/plant", "/data/fleet", "/data/model", "/static/fleet.js"])
def test_nothing_can_be_written(site, path):
    assert {fetch(site.url + path, method)[0] for method in ("POST", "PUT", "DELETE")} == {405}


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(LpvstreamError, match=f"{listen}: Address already in use"):
            asyncio.run(serve_http(Fleet(), listen, asyncio.Event(), lambda: None))
