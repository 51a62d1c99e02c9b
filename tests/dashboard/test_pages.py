"""The pages in Chromium."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from lpvstream_services.dashboard.assets import STATIC
from lpvstream_services.service import recovery
from lpvstream_services.service.ledger import Ledger
from support.pages import LONG, cut_off, distance, open_plant, series, shaded
from support.published import NOW, drift, evidence, healthy, lag, snapshot, status, trace

MARKUP = '<img src=x onerror="alert(1)"><b>&amp; $x$ %{y}'


def frozen(model, p):
    return [np.tensordot([1, *p], model[key], 1) for key in "ABCD"]


def assert_frozen_views(page, models, p, output, input_):
    poles, bode = series(page, "poles"), series(page, "bode")
    assert (len(poles), len(bode)) == (len(models), 2 * len(models))
    for model, points, gain, phase in zip(models, poles, bode[::2], bode[1::2], strict=True):
        A, B, C, D = frozen(model, p)
        assert distance(np.add(points["x"], 1j * np.array(points["y"])), np.linalg.eigvals(A)) < 1e-9
        assert gain["x"][-1] == pytest.approx(0.5 / model["sample_time"])
        z = np.exp(2j * np.pi * np.array(gain["x"]) * model["sample_time"])
        expected = (C @ np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A) @ B + D)[:, output, input_]
        drawn = 10 ** (np.array(gain["y"]) / 20) * np.exp(1j * np.radians(phase["y"]))
        np.testing.assert_allclose(drawn, expected, rtol=1e-8)
        assert np.abs(np.diff(phase["y"])).max() <= 180


def test_fleet_page_starts_empty_and_follows_the_plants(page, site):
    site.fleet.connected = None
    page.goto(site.url)
    expect(page.get_by_text("The service is starting")).to_be_visible()
    site.fleet.set_connected(True)
    expect(page.get_by_text("No plants yet")).to_be_visible()
    site.publish("pump", status=status(accepted=40))
    expect(page.locator("#rows tr")).to_contain_text(["warming up"])
    expect(page.get_by_text("No plants yet")).to_be_hidden()
    site.publish("pump", **healthy())
    expect(page.locator("#rows td")).to_contain_text(["pump", "ok", "95.0 %", "100 s", "0.40", "10,000"])
    site.now += 600
    expect(page.locator("#rows td")).to_contain_text(["stale", "No sample for 10 min", "12 min"])


def test_fleet_of_500_is_sorted_filtered_and_linked(page, site):
    good = healthy()
    for i in range(500):
        site.publish(f"line{i:03}", **good | {"model": snapshot(fit=50.0)} if i == 250 else good)
    page.goto(site.url)
    names = page.locator("#rows a")
    expect(names).to_have_count(500)
    expect(names.first).to_have_text("line250")

    site.publish("line417", drift=drift("alarm", time=9_500.0, cause="gain", channel="u1", size=-0.12))
    expect(page.locator("#rows tr").first).to_contain_text("line417alarmThe gain of u1 changed by -12.0%.")
    page.get_by_role("button", name="Plant", exact=True).click()
    expect(names.first).to_have_text("line000")
    page.get_by_label("Find a plant").fill("LINE41")
    expect(names).to_have_text([f"line41{i}" for i in range(10)])
    page.locator("#count-alarm").click()
    expect(names).to_have_text(["line417"])

    names.click()
    expect(page.locator("h1")).to_have_text("line417")
    page.go_back()
    expect(names).to_have_text(["line417"])
    page.get_by_label("Find a plant").fill("boiler")
    expect(page.get_by_text("No plant matches")).to_be_visible()


def test_focus_stays_on_a_row_that_moves(page, site):
    for name in "abc":
        site.publish(name, **healthy())
    page.goto(site.url)
    link = page.get_by_role("link", name="c", exact=True)
    link.focus()
    site.publish("c", drift=drift("alarm", time=9_500.0))
    expect(page.locator("#rows a")).to_have_text(list("cab"))
    assert page.evaluate("document.activeElement.textContent") == "c"


def test_on_a_phone_all_is_in_view_and_a_swipe_scrolls(phone, site):
    page = phone
    names = {"inputs": [LONG + "1", LONG + "2"], "outputs": [LONG + "3", LONG + "4"]}
    alarm = drift("alarm", cause="gain", channel=LONG + "1", size=-0.3)
    site.publish("pump", model=snapshot(**names), candidate=snapshot(version=7, **names), drift=alarm)
    site.publish("pump", status=status(pinned=1), trace=trace(names["outputs"]))
    page.goto(site.url)
    expect(page.locator("#rows td").nth(3)).to_have_text("usable version 1 is pinned, candidate 7 waits")
    assert cut_off(page, 390) == []
    page.locator("#rows a").tap()
    page.locator("#step .main-svg").first.scroll_into_view_if_needed()
    assert cut_off(page, 390) == []

    where = "[scrollY, document.getElementById('step').layout.yaxis.range]"
    (top, shown), box = page.evaluate(where), page.locator("#step").bounding_box()
    touch = page.context.new_cdp_session(page)
    for kind, rise in [("touchStart", 0), *(("touchMove", 20 * k) for k in range(1, 6)), ("touchEnd", None)]:
        fingers = [] if rise is None else [{"x": 220, "y": box["y"] + 200 - rise}]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    page.wait_for_function("top => scrollY > top + 40", arg=top)
    assert page.evaluate(where)[1] == shown


def test_outages_are_announced_and_the_page_recovers(page, site):
    site.publish("pump", **healthy())
    page.goto(site.url)
    banner = page.get_by_role("alert")
    expect(page.locator("#connection")).to_have_text("Live")
    site.fleet.set_connected(False)
    expect(banner).to_contain_text("Not connected to the MQTT broker")
    site.fleet.set_connected(True)
    site.problem = "The disk is full."
    expect(banner).to_have_text("The disk is full.")
    site.problem = None
    site.stop()
    expect(banner).to_contain_text("does not answer")
    expect(page.locator("#connection")).to_have_text("Disconnected")
    expect(page.locator("#rows a")).to_have_text(["pump"])
    site.start()
    expect(banner).to_be_hidden()


def test_plant_page_fills_in_as_messages_arrive(page, site):
    open_plant(page, site)
    expect(page.get_by_text("Nothing is published for this plant")).to_be_visible()
    site.publish("pump", status=status(accepted=40, notice="No value for flow yet."))
    expect(page.get_by_text("No drift test yet")).to_be_visible()
    expect(page.get_by_text("No value for flow yet.")).to_be_visible()
    expect(page.locator("#download")).to_be_hidden()

    newest = snapshot(version=2, time=9_200.0, fit=90.0)
    site.publish("pump", **healthy(), trace=trace())
    site.publish("pump", model=newest)
    site.publish("pump", drift=drift("alarm", time=9_300.0, statistic=30.0, cause="noise", onset=9_100.0))
    expect(page.locator("#events")).to_contain_text("The noise changed. Onset 9,100 s")
    assert [line["y"] for line in series(page, "trace")] == [[1, None, 3], [1.5, None, 2.5]] * 2
    assert [line["y"] for line in series(page, "drift")] == [[4, 30], [10, 10], [30]]
    assert series(page, "fits")[0] == {"name": "y1, free run", "x": [9_000, 9_200], "y": [95, 90]}
    kept, left_out = series(page, "singular")
    assert (len(kept["y"]), kept["y"] + left_out["y"]) == (3, newest["singular_values"])

    with page.expect_download() as download:
        page.get_by_text("Download model").click()
    assert download.value.suggested_filename == "pump-v2.json"
    assert json.loads(download.value.path().read_text()) == newest


def test_sliders_freeze_the_model_and_its_reference_as_numpy_does(page, site):
    model, reference = snapshot(seed=1, order=5), snapshot(seed=2)
    site.publish("pump", model=model, reference=reference)
    open_plant(page, site)
    assert_frozen_views(page, [model, reference], [0, 0], 0, 0)
    page.get_by_role("slider", name="p1").fill("90")
    page.get_by_role("slider", name="p2").fill("25")
    page.get_by_label("Input").select_option("u2")
    assert_frozen_views(page, [model, reference], [0.8, -0.5], 0, 1)

    newer = snapshot(seed=3, version=2, scheduling_range=[[-1, 2], [-3, 1]])
    site.publish("pump", model=newer)
    expect(page.locator("#age")).to_contain_text("version 2")
    assert_frozen_views(page, [newer, reference], [0.8, -0.5], 0, 1)


def test_a_model_has_a_slider_for_each_signal_whose_range_it_gives(page, site):
    expressions, ranges = ["1/soc", "soc", "abs(y1[-1])"], [[1, 5], [0.2, 1], [0, 2]]
    model = snapshot(
        scheduling=expressions, scheduling_range=ranges, quality={"signal_ranges": {"soc": [0.2, 1]}}
    )
    site.publish("pump", model=model)
    open_plant(page, site)
    assert_frozen_views(page, [model], [1 / 0.6, 0.6, 1], 0, 0)
    expect(page.locator("#sliders code")).to_have_text(["soc", "abs(y1[-1])"])
    expect(page.locator("#point-caution")).to_contain_text("The model is frozen")
    page.get_by_role("slider", name="soc").fill("25")
    assert_frozen_views(page, [model], [2.5, 0.4, 1], 0, 0)


def test_the_candidate_stands_beside_the_pinned_model(page, site):
    site.publish("pump", candidate=lag(gain=3.0, delay=4, version=7), status=status(usable=False))
    open_plant(page, site)
    expect(page.locator("#explanation")).to_contain_text("waits for approval")
    assert [curve["name"] for curve in series(page, "step")] == ["Candidate"]
    site.publish("pump", model=lag(version=5), status=status(pinned=5, usable=False, unusable="It changed."))
    expect(page.locator("#candidate tr").first).to_have_text("Pinned, version 5Candidate, version 7")
    expect(page.locator("#candidate tr", has_text="Gain").locator("td")).to_have_text(
        ["Gain, u to y", "2", "3"]
    )
    expect(page.locator("#unusable")).to_contain_text("It changed.")
    ends = {curve["name"]: curve["y"][-1] for curve in series(page, "step")}
    assert ends == pytest.approx({"Model": 2, "Candidate": 3}, abs=0.02)
    expect(page.locator("#usable")).to_contain_text("not usableversion 5 is pinned, candidate 7 waits")
    site.clear("pump", "candidate")
    expect(page.locator("#approval")).to_be_hidden()
    expect(page.locator("#usable small")).to_have_text("version 5 is pinned")


def test_poles_of_awkward_matrices(page):
    rng = np.random.default_rng(0)
    scales = 10.0 ** np.arange(-3, 3)
    matrices = [
        *(rng.normal(size=(n, n)) for n in (1, 2, 3, 7, 20) for _ in range(4)),
        *(np.roll(np.eye(n), 1, axis=0) for n in (2, 3, 6)),
        np.zeros((3, 3)),
        np.eye(4, k=1) + 0.5 * np.eye(4),
        np.kron(np.eye(3), [[0.6, 0.7], [-0.7, 0.6]]),
        rng.normal(size=(6, 6)) * scales / scales[:, None],
    ]
    page.add_script_tag(path=STATIC / "linear.js")
    for A in matrices:
        found = np.array(page.evaluate("A => eigenvalues(A)", A.tolist())) @ [1, 1j]
        assert distance(found, np.linalg.eigvals(A)) < 1e-4


def test_a_plant_with_no_input_or_scheduling_and_unix_times(page, site):
    model = snapshot(inputs=[], scheduling=[], time=NOW)
    site.publish("pump", model=model, drift=drift(time=NOW))
    open_plant(page, site)
    expect(page.locator("#bode")).to_have_text("This model has no input.")
    expect(page.get_by_text("This model has no scheduling")).to_be_visible()
    assert series(page, "drift")[0]["x"] == ["2027-01-15 09:00:00.000"]
    expect(page.locator("#drift .xtitle")).to_have_text("Time (Europe/Paris)")


def test_names_are_shown_as_text(page, site):
    name = f"{MARKUP} ?a=b é"
    model = snapshot(inputs=[f"u {MARKUP}"], outputs=[MARKUP], scheduling=[f"`p {MARKUP}`"])
    model["quality"] |= {"warnings": [MARKUP], "signal_ranges": {f"p {MARKUP}": [-1, 1]}}
    alarm = drift("alarm", cause="offset", channel=MARKUP, channels=[{"channel": MARKUP, "share": 1}])
    site.publish(name, model=model, status=status(notice=MARKUP), drift=alarm, trace=trace([MARKUP]))
    page.goto(site.url)
    expect(page.locator("#rows a")).to_have_text(name)
    expect(page.locator("#rows")).to_contain_text("Its model has 1 warning.")
    expect(page.locator("main img")).to_have_count(0)
    page.locator("#rows a").click()
    expect(page.locator("h1")).to_have_text(name)
    expect(page.locator("#trace .annotation-text")).to_have_text(MARKUP)
    expect(page.locator("#fits .legendtext").first).to_have_text(f"{MARKUP}, free run")
    expect(page.locator("#sliders code")).to_have_text(f"p {MARKUP}")
    expect(page.locator("main img")).to_have_count(0)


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
