"""The report of `fit` in Chromium, and the figures behind it."""

import itertools
import json

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.signal import lfilter

import lpvstream
from lpvstream_services.dashboard.record import correlation, thinned
from support.pages import CUT_OFF, LONG, open_report, series, shaded
from support.published import NOW, lag, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def lag_record(samples, seed=0):
    """[u, y] of the plant `lag`, with a little noise."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=samples // 10), 10)
    return np.column_stack([u, lfilter([0, 0.2], [1, -0.9], u) + 0.01 * rng.normal(size=samples)])


def test_the_run_is_that_of_the_fit(page, tmp_path):
    table = lag_record(600)
    truth = table[:, 1].copy()
    table[200:230, 0], table[400, 1] = 50, -9999
    left_out = [
        {"start": 200, "stop": 230, "channel": "u", "why": "far out of range"},
        {"start": 400, "stop": 401, "channel": "y", "why": "outlier"},
    ]
    quality = {"left_out": left_out, "held_out_stretches": [[100, 120]], "blind": False}
    open_report(page, tmp_path, lag(sample_time=1, quality=quality), table)
    measured, _, simulated, source = (np.array(curve["y"], float) for curve in series(page, "trace"))
    np.testing.assert_array_equal(np.column_stack([source, measured]), table)
    assert np.flatnonzero(np.isnan(simulated)).tolist() == list(range(200, 230))
    assert np.abs(simulated - truth)[np.r_[50:200, 280:600]].max() < 0.05
    assert min(page.evaluate("document.getElementById('trace').layout.yaxis.range")) > -20
    assert shaded(page, "trace", "Left out") == [[200, 229], [400, 400]]
    expect(page.locator("#stretches td")).to_have_text(
        [
            *("Left out: u, far out of range", "30", "200 to 229"),
            *("Left out: y, outlier", "1", "400"),
            *("Held out", "20", "100 to 119"),
            *("Warm-up", "100", "0 to 49; 230 to 279"),
        ]
    )
    expect(page.locator("#correlations polygon")).to_have_count(2)
    expect(page.locator("#assumed")).to_be_visible()
    expect(page.locator("#not-blind")).to_be_visible()
    expect(page.locator("#trace .xtitle")).to_have_text("Sample")
    assert page.evaluate("formatSeconds(600)") == "600 s"


def test_a_model_says_which_samples_it_held_out():
    u, y = lag_record(400).T
    u[:40] = np.nan
    quality = lpvstream.identify(u, y, order=1, delays={"u1": 0}, refine=False).quality
    starts, stops = np.transpose(quality["held_out_stretches"])
    assert (stops - starts).sum() == quality["held_out"]
    np.testing.assert_allclose((starts + stops) / 2, 40 + 45 * (np.arange(8) + 0.5), atol=1)


def test_two_files_keep_their_dates_and_their_gap(page, tmp_path):
    """The browser is an hour ahead of UTC."""
    later, earlier = ((lag_record(100), NOW + start + 0.5 * np.arange(100)) for start in (3600, 0))
    open_report(page, tmp_path, lag(), later, earlier)
    measured = series(page, "trace")[0]
    assert measured["x"][::101] == ["2027-01-15 09:00:00.000", "2027-01-15 08:00:00.000"]
    assert measured["y"][100] is None
    expect(page.locator("#trace .xtitle")).to_have_text("Time (UTC)")
    expect(page.locator("#assumed")).to_be_hidden()
    open_report(page, tmp_path, lag(), earlier, earlier)
    expect(page.locator("#trace-note")).to_contain_text("laid end to end")


@pytest.mark.parametrize("step", [1, 7, 300])
def test_thinning_hides_no_dropout(step):
    values = np.random.default_rng(step).normal(size=10_001)
    values[[1234, 5678, 9999]] = np.nan, -50, 50
    rows = thinned(values, step)
    assert {1234, 5678, 9999, 10_000} <= set(rows)
    assert len(rows) <= 3 * (len(values) / step + 2)


def test_correlation_finds_a_missed_path_and_its_band_holds():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(2, 500))
    errors = np.roll(u, 7) + noise
    found = correlation(errors, u, 25)
    assert found["lags"][np.argmax(found["values"])] == 7
    assert max(found["values"]) == pytest.approx(np.corrcoef(errors[7:], u[:-7])[0, 1], abs=0.02)
    assert correlation(errors, np.ones(500), 25) is None

    white = rng.normal(size=(100, 2, 2000))
    slow = lfilter([1], [1, -0.8], white)
    white[:, :, 900:950] = slow[:, :, 900:950] = np.nan
    for trials in ([correlation(e, None, 25) for e, _ in white], [correlation(e, u, 25) for e, u in slow]):
        assert np.mean([np.abs(each["values"]) > each["limit"] for each in trials]) == pytest.approx(
            0.05, abs=0.015
        )


def test_one_file_that_survives_back_and_prints_whole(page, tmp_path):
    outputs = ['</script><!--<img src=x onerror="alert(1)">', f"{LONG}.y2", f"{LONG}.y3"]
    model = snapshot(inputs=[f"{LONG}.u{i}" for i in range(5)], outputs=outputs, scheduling=["p"])
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    address = open_report(page, tmp_path, model)
    expect(page.locator("h1")).to_have_text(f"Model of {', '.join(outputs)}")
    assert requests == [address]
    with page.expect_download() as download:
        page.get_by_text("Download model").click()
    opened = lpvstream.Model.from_dict(model)
    assert json.loads(download.value.path().read_text()) == opened.to_dict()

    def assert_the_charts_follow_the_controls():
        output, source = (
            page.locator(menu).evaluate("menu => menu.selectedIndex") for menu in ("#output", "#input")
        )
        frozen = opened.at([float(page.get_by_role("slider").input_value()) / 50 - 1])
        step = series(page, "step")[0]["y"]
        np.testing.assert_allclose(step, frozen.step_response(len(step))[:, output, source], atol=1e-9)
        gains = page.locator("#paths dd:first-of-type b").all_text_contents()
        np.testing.assert_allclose(np.array(gains, float), frozen.gain().ravel(), rtol=1e-3)

    page.locator("#paths button").last.click()
    page.get_by_label("Input").select_option(index=2)
    page.get_by_role("slider").fill("100")
    expect(page.locator("#output")).to_have_value(outputs[-1])
    assert_the_charts_follow_the_controls()
    page.goto("data:,")
    page.go_back()
    assert_the_charts_follow_the_controls()

    captions = [caption.bounding_box() for caption in page.locator("#trace .annotation").all()]
    assert len(captions) == 8
    assert all(a["y"] + a["height"] < b["y"] for a, b in itertools.pairwise(captions))
    # A4 has 718 px between the usual margins.
    measure = f"window.lost = ({CUT_OFF})(document.querySelector('main').getBoundingClientRect().left + 718)"
    page.evaluate(f"addEventListener('beforeprint', () => {{ {measure} }})")
    page.pdf(format="A4")
    assert page.evaluate("lost") == []
    assert page.locator("#trace .main-svg").first.bounding_box()["width"] > 1200


def test_dead_time_and_a_disturbance_in_the_report(page, tmp_path):
    quality = {
        "gain_bands": [[[1.9, 2, 2.1]]],
        "time_constant_bands": [[4, 4.746, None]],
        "operating_point": [],
    }
    quality |= {"delay_bands": [[200, 500]], "warnings": ["The sensor of y was frozen."]}
    record = np.random.default_rng(0).normal(size=(80, 2)), 0.5 * np.arange(80)
    open_report(page, tmp_path, lag(delay=500, wander=True, quality=quality), record)
    assert series(page, "poles") == [{"name": "Model", "x": [0.9], "y": [0]}]
    (step,), (gain, phase) = series(page, "step"), series(page, "bode")
    np.testing.assert_allclose(
        step["y"], 2 - 2 * 0.9 ** np.maximum(2 * np.array(step["x"]) - 500, 0), atol=1e-9
    )
    assert step["y"][-1] > 1.99
    angles = np.pi * np.array(gain["x"])
    np.testing.assert_allclose(np.radians(phase["y"]), -np.angle(np.exp(1j * angles) - 0.9) - 500 * angles)
    expect(page.locator("#bands td")).to_have_text(
        [
            *("Time constant of a pole", "4.746 s", "4 s to no limit"),
            *("Dead time, u", "4.167 min", "1.667 min to 4.167 min"),
            *("Gain, u to y", "2", "1.9 to 2.1"),
        ]
    )
    expect(page.locator("#summary")).to_contain_text("1 state of its own")
    expect(page.locator("#warnings")).to_have_text("The sensor of y was frozen.")
