"""A plant's past in Chromium: after a restart, long after an alarm, and through a silence."""

from types import SimpleNamespace

from playwright.sync_api import expect

from lpvstream_services.service import recovery
from lpvstream_services.service.ledger import Ledger
from support.pages import open_plant, series, shaded
from support.published import drift, evidence, status


def gain_alarm(time, size, **keys):
    return drift("alarm", time=time, cause="gain", channel="u", size=size, **keys)


def test_a_restart_keeps_the_last_word_on_each_alarm(page, site):
    reports = [
        drift(time=1.0),
        drift("alarm", time=2.0, cause="dynamics"),
        gain_alarm(3.0, -0.188, revised=True),
        gain_alarm(4.0, -0.297, revised=True, onset=1.5),
        drift(time=5.0),
        drift(time=6.0, detectable={"u": 0.04, "v": None}),
    ]
    ledger = Ledger(None)
    for report in reports:
        site.publish("before", drift=report)
        ledger.note_message(SimpleNamespace(suffix="drift", payload=report))
    recovery.show(SimpleNamespace(name="pump"), ledger.events, site.fleet)
    site.publish("pump", drift=reports[-1])

    for name in ("before", "pump"):
        open_plant(page, site, name)
        expect(page.locator("#events td:last-child")).to_have_text(
            [
                "",
                "The gain of u changed by -29.7%. Onset 1.5 s. A revised cause of the same alarm.",
                "The dynamics changed. Its cause was revised later.",
                "",
            ]
        )
    assert [curve["x"] for curve in series(page, "drift")] == [[6], [6], []]
    expect(page.locator("#detectable")).to_contain_text("u 4.0 %, v none")


def test_an_alarm_is_marked_only_where_it_was_raised(page, site):
    site.publish("pump", drift=drift(time=0.0))
    site.publish("pump", drift=gain_alarm(1.0, -0.3))
    open_plant(page, site)
    assert series(page, "drift")[2] == {"name": "Alarm raised", "x": [1], "y": [10]}
    for time in range(2, 1100):
        site.publish("pump", drift=gain_alarm(float(time), -0.3))
    page.wait_for_function("() => document.getElementById('drift').data[0].x.at(-1) === 1099")
    assert series(page, "drift")[2]["x"] == []
    assert shaded(page, "drift", "In alarm") == [[100, 1099]]


def test_a_spell_with_no_samples_is_not_drawn_as_tested(page, site):
    silence = {"watching": False, "reason": "No samples arrive.", "tested": 0}
    site.publish("pump", status=status(time=950.0, evidence=evidence(activity="excited")))
    for time, keys in [(50, {}), (100, {}), (100, silence), (300, {}), (350, {}), (900, {}), (950, {})]:
        site.publish("pump", drift=drift(time=time, **{"tested": 100} | keys))
    open_plant(page, site)
    expect(page.locator("#window")).to_contain_text("the model is learning")
    site.now += 600
    expect(page.locator("#window")).to_contain_text("nothing is being learned")
    assert shaded(page, "drift", "Not tested") == [[100, 300], [350, 900], [950, 1550]]
    assert series(page, "drift")[0]["y"] == [4, 4, None, None, 4, 4, None, 4, 4]
