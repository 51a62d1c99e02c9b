"""The responses, curves and trends that the browser draws, against the library and known plants."""

import numpy as np
import pytest
from playwright.sync_api import expect

from lpvstream import Model
from lpvstream._internal import parse
from lpvstream._signals.expression import Op
from lpvstream_services.dashboard.assets import MODEL_SCRIPTS, STATIC
from lpvstream_services.dashboard.models import read_model
from support.pages import band, open_plant, series
from support.published import drift, evidence, lag, snapshot, status, trace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RANGES = {"u1": [-1, 1], "u2": [0, 2], "y1": [-2, 2], "y2": [-2, 2], "soc": [0.5, 1]}
LEARNED = ["abs(u1)", "1/soc", "tanh(0.8*u2[-1] - 1.2*y1[-1] + 0.3*y2[-3] + 0.3)"]


def learned(seed=0, scheduling=LEARNED, delays=(0, 0), **keys):
    compact = {"format": "lpvstream.model/2", "delays": list(delays), "quality": {"signal_ranges": RANGES}}
    ranges = [[-2, 2]] * len(scheduling)
    return snapshot(seed, scheduling=scheduling, scheduling_range=ranges, **compact | keys)


@pytest.fixture
def scripts(page):
    """A blank page with the numerical scripts alone."""
    for name in MODEL_SCRIPTS[:4]:
        page.add_script_tag(path=STATIC / name)
    return page


def test_every_operation_has_the_librarys_value_and_slope(scripts):
    signs = {Op.NEGATIVE: "-a", Op.ADD: "a+b", Op.SUBTRACT: "a-b", Op.MULTIPLY: "a*b", Op.DIVIDE: "a/b"}
    signs[Op.POWER] = "a**b"
    texts = [signs.get(op, f"{op.name.lower()}({'a, b' if op.operands == 2 else 'a'})") for op in Op]
    texts += ["(a - b)**2", "abs(a - b)", "sqrt(b - 0.7) + a"]
    run = "([code, at, by]) => evaluate(code, (leaf) => at[leaf.channel], (leaf) => leaf.channel === by)"
    at = {"a": 0.3, "b": 0.7}
    for text, program in zip(texts, read_model(snapshot(scheduling=texts))["programs"], strict=True):
        for by in "a" if "0.7" in text else "ab":
            near = {name: value + (name == by) * np.array([-1e-6, 0, 1e-6]) for name, value in at.items()}
            below, value, above = parse(text).evaluate(lambda leaf, near=near: near[leaf.channel])
            expected = [value, (above - below) / 2e-6]
            assert scripts.evaluate(run, [program, at, by]) == pytest.approx(expected, abs=1e-7), text


def small_signal(page, model, values, angles=(0, 0.05, 1.3)):
    return page.evaluate(
        """([model, values, angles]) => {
            const view = new Scheduled(model, new Map(model.signal_ranges));
            const point = view.at(new Map(Object.entries(values)));
            const paths = (f) => model.outputs.map((_, k) => model.inputs.map((_, i) => f(k, i)));
            return point.system && {
                y: model.outputs.map((name) => point.values.get(name)),
                several: point.several,
                responses: angles.map((angle) => paths((k, i) => response(point.system, k, i, angle))),
                steps: paths((k, i) => stepResponse(point.system, k, i, 60)),
            };
        }""",
        [read_model(model), values, list(angles)],
    )


@pytest.mark.parametrize("delays", [(0, 0), (40, 3)], ids=str)
def test_the_linearisation_is_the_librarys(scripts, delays):
    rng, angles = np.random.default_rng(0), np.array([0, 0.05, 1.3])
    for seed in range(10):
        model = learned(seed, delays=delays)
        values = {name: rng.uniform(*RANGES[name]) for name in ("u1", "u2", "soc")}
        found, expected = (
            small_signal(scripts, model, values),
            Model.from_dict(model).linearize(values, values),
        )
        np.testing.assert_allclose(found["y"], expected.steady_output, atol=1e-6)
        responses = np.array(found["responses"]) @ [1, 1j]
        np.testing.assert_allclose(responses, expected.frequency_response(angles / 0.5), atol=1e-5)
        np.testing.assert_allclose(np.moveaxis(found["steps"], 2, 0), expected.step_response(60), atol=1e-5)


def one_state(expression, offset, pole, ranges):
    """y_(t+1) = pole y_t + 0.1 u_t + offset p_t"""
    parts = {"A": [[[pole]], [[0]]], "B": [[[0.1]], [[0]]], "C": [[[1]], [[0]]], "D": [[[0]], [[0]]]}
    parts |= {
        "state_offset": [[0], [offset]],
        "output_offset": [[0], [0]],
        "quality": {"signal_ranges": ranges},
    }
    return snapshot(order=1, inputs=["u"], outputs=["y"], scheduling=[expression], **parts)


def test_a_tank_whose_frozen_model_integrates_has_its_true_gain(scripts):
    tank = one_state("sqrt(y[-1])", -0.1, 1, {"u": [0, 3], "y": [0, 9]})
    found = small_signal(scripts, tank, {"u": 1.5})  # y = u^2
    assert (found["y"][0], found["responses"][0][0][0][0]) == pytest.approx((2.25, 3))
    assert not found["several"]


def test_no_steady_state_and_several_are_told_apart(scripts):
    ranges = {"u": [-1, 1], "y": [-3, 3]}
    assert small_signal(scripts, one_state("abs(u)", 0.01, 1, ranges), {"u": 0.5}) is None
    bistable = small_signal(scripts, one_state("tanh(y[-1])", 0.2, 0.9, ranges), {"u": 0})
    assert bistable["several"]
    assert abs(bistable["y"][0]) == pytest.approx(1.915, abs=1e-3)


def spread(widths, n_scheduling=0):
    """The keys of `quality` that give these (n_y, n_u) half-widths, which grow away from p = 0."""
    widths = np.array(widths, float)
    form = widths[..., None, None, None] ** 2 * np.ones((4, 1, 1)) * np.eye(1 + n_scheduling)
    return {
        "operating_point": [0] * n_scheduling,
        "gain_bands": [[[0, 1, 2]] * widths.shape[1]] * len(widths),
        "time_constant_bands": [[4, 5, 6]],
        "path_spread": form.tolist(),
        "path_delay_reach": np.full((*widths.shape, 2), [1, 2]).tolist(),
    }


def test_the_paths_at_the_sliders_are_the_librarys(scripts):
    """y1 is a lag of u1, and of u2 70 samples later. y2 integrates u2, and u1 does not reach it."""
    n, line = 74, np.arange(4, 74)
    A, B, C = np.zeros((2, n, n)), np.zeros((2, n, 2)), np.zeros((2, 2, n))
    A[0, :4, :4], A[1, 0, 0] = np.diag([0.9, 0.8, 0.7, 1]), 0.05
    A[0, 3, 2] = A[0, line[1:], line[:-1]] = B[0, [2, 4], 1] = C[0, 0, :2] = C[0, 1, 3] = 1
    A[:, 1, -1], B[:, 0, 0] = [-0.6, 0.1], [0.2, 0.1]
    parts = {"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": np.zeros((2, 2, 2)).tolist()}
    parts["state_offset"] = np.zeros((2, n)).tolist()
    keys = {"format": "lpvstream.model/2", "delays": [3, 5], "structure": {"plant_order": 4}}
    model = snapshot(order=n, scheduling=["p"], quality=spread([[0.05, 0.09], [0, 0.4]], 1), **parts, **keys)
    drawn = read_model(model)
    assert drawn["order"] == 4
    found = scripts.evaluate(
        """model => {
            const view = new Scheduled(model, new Map());
            const point = view.at(new Map([["p", 0.6]]));
            return [0, 1].flatMap((k) => [0, 1].map((i) => new Path(view, point, k, i).figures()));
        }""",
        drawn,
    )
    table = Model.from_dict(model).at([0.6]).paths()
    assert [path["grade"] for path in found] == ["good", "fair", "absent", "poor"]
    for path, expected in zip(found, (path for row in table for path in row), strict=True):
        for key, value in path.items():
            assert value == (
                pytest.approx(expected[key], rel=1e-3) if isinstance(value, list) else expected[key]
            ), key


def test_the_reference_has_a_band_too(page, site):
    site.publish("pump", model=lag(2.1, quality=spread([[0.05]])), reference=lag(quality=spread([[0.2]])))
    open_plant(page, site)
    expect(page.locator("#paths .badge")).to_have_text("good")
    expect(page.locator("#paths dd").first).to_have_text("2.1 (2.05 to 2.15)")
    expect(page.locator("#paths polygon")).to_have_count(2)
    series(page, "gain-trend")
    np.testing.assert_allclose(band(page, "gain-trend", "Reference"), [[1.8], [2.2]])
    np.testing.assert_allclose(
        band(page, "lag-trend", "Reference"), 4.746 * np.array([[0.8], [1.2]]), rtol=1e-3
    )
    np.testing.assert_allclose(band(page, "step", "Reference")[:, -1], [1.6, 2.4], rtol=0.01)


def test_a_steady_state_beyond_the_measurements_is_avoided_or_named(page, site):
    model = one_state("abs(u)", 0, 0.9, {"u": [0, 10], "y": [0, 2.2]})  # y = u
    site.publish("pump", model=model | {"scheduling_range": [[0, 10]]})
    open_plant(page, site)
    expect(page.locator("#stability")).to_contain_text("steady state y = 2. Stable")
    expect(page.locator("#point-caution")).to_be_hidden()
    page.get_by_role("slider", name="u").fill("90")
    expect(page.locator("#point-caution")).to_contain_text("y (0 to 2.2)")
    expect(page.locator("#stability")).not_to_contain_text("Stable")


def test_learned_functions_have_curves_and_sliders_per_signal(page, site):
    model = learned()
    site.publish("pump", model=model)
    open_plant(page, site)
    expect(page.locator("#sliders code")).to_have_text(["u1", "u2", "soc"])
    page.get_by_role("slider", name="u1").fill("75")
    page.get_by_label("Gain against").select_option("soc")
    opened, curve = Model.from_dict(model), series(page, "gain-curve")[0]
    gains = [opened.linearize([0.5, 1], [soc]).gain()[0, 0] for soc in curve["x"][::10]]
    np.testing.assert_allclose(curve["y"][::10], gains, atol=1e-5)

    _, inverse, unit = page.locator("#functions .js-plotly-plot").evaluate_all("n => n.map(c => c.data[0])")
    np.testing.assert_allclose(inverse["y"], 1 / np.linspace(0.5, 1, 101))
    y2 = opened.linearize([0.5, 1], [0.75]).steady_output[1]
    np.testing.assert_allclose(unit["y"], np.tanh(1.1 - 1.2 * np.linspace(-2, 2, 101) + 0.3 * y2), atol=1e-6)

    # The next model learned another function, and is still compared with the reference.
    site.publish("pump", model=learned(1, ["u1**2"], version=2), reference=model)
    expect(page.locator("#functions code")).to_have_text(["u1**2"])
    page.wait_for_function("() => document.getElementById('step').data.length === 2")
    step = series(page, "step")[1]["y"]
    np.testing.assert_allclose(
        step, opened.linearize([0.5, 1], [0.75]).step_response(len(step))[:, 0, 0], atol=1e-5
    )


def test_an_alarm_opens_on_the_path_that_changed(page, site):
    healthy = snapshot(scheduling=[])
    worn = snapshot(scheduling=[], version=2, time=9_500.0)
    worn["D"][0][1][1] -= 0.5
    site.publish("pump", model=healthy, reference=healthy, drift=drift(), trace=trace())
    site.publish("pump", model=worn)
    open_plant(page, site)
    expect(page.locator("#trend-path")).to_have_text("from u1 to y1")
    site.publish("pump", drift=drift("alarm", time=9_600.0, cause="gain", channel="u2"))
    expect(page.locator("#trend-path")).to_have_text("from u2 to y2")
    gain = Model.from_dict(healthy).at().gain()[1, 1]
    *_, model, reference = series(page, "gain-trend")
    assert model["y"] + reference["y"] == pytest.approx([gain, gain - 0.5, gain, gain])

    ranked = [{"channel": "y2", "share": 0.62}, {"channel": "u1", "share": 0.2}]
    site.publish("pump", drift=drift("alarm", time=9_700.0, cause="dynamics", channels=ranked))
    expect(page.locator("#ranked")).to_have_text("y262 %u120 %")
    expect(page.locator("#trend-path")).to_have_text("from u2 to y2")  # it is being read
    expect(page.locator("#trace .annotation-text").first).to_have_text("y2")

    page.locator("#paths button").first.click()
    site.publish("pump", drift=drift(time=9_800.0))
    expect(page.locator("#condition")).to_have_text("ok")
    site.publish("pump", drift=drift("alarm", time=9_900.0, cause="gain", channel="u2"))
    expect(page.locator("#condition")).to_have_text("alarm")
    expect(page.locator("#trend-path")).to_have_text("from u1 to y1")


def test_the_window_and_an_unwatched_plant(page, site):
    blind = drift(watching=False, reason="The plant is idle.")
    site.publish("pump", status=status(evidence=evidence()), model=lag(), drift=blind)
    open_plant(page, site)
    expect(page.locator("#condition")).to_have_text("not watching")
    expect(page.locator("#events tr").first).to_contain_text("not watchingThe plant is idle.")
    for words in ("Move the setpoint", "3 stretches", "13 h old", "5 min ago", "77 %", "u2never excited"):
        expect(page.locator("#window")).to_contain_text(words)
    heights = page.locator(".strip i").evaluate_all("bins => bins.map(bin => parseFloat(bin.style.height))")
    assert heights == [100, 50, 0, 0, 0, 0, 0, 50]
