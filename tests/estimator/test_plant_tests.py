"""The tests that engineers run on a plant, and the table of paths that they get back."""

import re

import numpy as np
import pytest
from scipy import signal

import lpvstream
from benchmarks._process import held_levels
from lpvstream import LpvstreamError, Model, StreamingIdentifier
from lpvstream._core import Samples
from lpvstream._labels.runs import from_common_rest
from lpvstream._signals import Signals

NAMES = {"inputs": ["steam", "draw"], "outputs": ["top", "level"]}


def lag(u, gain, time_constant, dead_time):
    """From rest under the first input."""
    pole = np.exp(-1 / time_constant)
    return signal.lfilter([0] * (dead_time + 1) + [gain * (1 - pole)], [1, -pole], u - u[0])


def steps(rng, n, hold):
    return rng.choice([-1.0, 1.0], n // hold + 1).repeat(hold)[:n]


def noisy(rng, y, noise):
    return y + noise * rng.normal(size=np.shape(y))


def unit(seed, n=1500):
    """The draw does not reach the top, and the level integrates it."""
    rng = np.random.default_rng(seed)
    steam, draw = steps(rng, n, 40), steps(rng, n, 55)
    level = -0.02 * np.cumsum(np.r_[np.zeros(4), draw[:-4] - draw[0]]) + lag(steam, 0.8, 6, 0)
    return np.c_[steam, draw], noisy(rng, np.c_[lag(steam, 2, 15, 9), level], 0.05)


def figures(path):
    return [path[key][1] for key in ("gain", "time_constant", "dead_time")]


@pytest.mark.parametrize(("seed", "at"), [(0, 3), (1, 10), (2, 60)])
def test_one_step_gives_gain_time_constant_and_dead_time(seed, at):
    u = 40 + 5.0 * (np.arange(300) >= at)
    y = noisy(np.random.default_rng(seed), 60 + lag(u, -2, 30, 10), 0.1)
    (path,) = lpvstream.identify(u, y, sample_time=2).quality["paths"][0]
    assert figures(path) == pytest.approx([-2, 60, 20], rel=0.1)
    assert path["grade"] == "good"


def test_runs_that_are_each_logged_from_their_step():
    rng = np.random.default_rng(0)
    u = [size * (np.arange(150) >= 1) for size in (1.0, -2.0, 3.0, -1.5)]
    model = lpvstream.identify(u, [noisy(rng, lag(each, 2, 20, 5), 0.03) for each in u])
    assert figures(model.quality["paths"][0][0]) == pytest.approx([2, 20, 5], rel=0.1)


def motor(u, zone):
    """From standstill, with a dead time of 2 and a time constant of 10."""
    return lag(np.r_[0, u - u.clip(-zone, zone)], 0.4, 10, 2)[1:]


def ramps_and_steps(seed, zone):
    rng = np.random.default_rng(seed)
    inputs = [sign * u for u in (np.linspace(0, 7, 350), np.full(150, 7.0)) for sign in (1, -1)]
    return inputs, [noisy(rng, motor(u, zone), 0.01) for u in inputs]


@pytest.mark.parametrize(("seed", "zone"), [(0, 0.6), (1, 1.0)])
def test_a_motor_with_friction_keeps_its_lag_and_is_called_nonlinear(seed, zone):
    quality = lpvstream.identify(*ramps_and_steps(seed, zone)).quality
    assert figures(quality["paths"][0][0])[1:] == pytest.approx([10, 2], rel=0.1)
    assert any("`learn`" in warning for warning in quality["warnings"])


def test_learning_finds_the_motors_dead_zone():
    model = lpvstream.identify(*ramps_and_steps(2, 0.6), learn=True)
    u = np.r_[np.zeros(20), np.repeat([0.4, 2, -5, -0.5, 1], 60)]
    np.testing.assert_allclose(model.simulate(u)[:, 0], motor(u, 0.6), atol=0.03)


def test_a_record_with_gaps_is_not_taken_for_runs_from_one_rest():
    rng = np.random.default_rng(3)
    for _ in range(300):
        u = held_levels(rng, 600, 40)
        rows = np.c_[u, noisy(rng, lag(u, 2, 15, 5), 0.02)]
        rows[rng.integers(100, 500, rng.integers(1, 3))] = np.nan
        assert not from_common_rest(Samples.from_rows(Signals.numbered(1, 1, 0), rows))[1]


def test_the_bands_of_runs_from_one_rest_can_be_had_again():
    rng, inputs = np.random.default_rng(0), [np.full(200, level) for level in (55.0, 60.0, 42.0)]
    outputs = [noisy(rng, 20 + lag(np.r_[50, u], 2, 15, 5)[1:], 0.2) for u in inputs]
    low, _, high = lpvstream.identify(inputs, outputs).uncertainty(inputs, outputs).gain()
    assert 1.9 < low.item() < high.item() < 2.1


def test_a_level_that_first_swells_gets_no_false_dead_time():
    def drum(seed):
        rng = np.random.default_rng(seed)
        steam, pulses = held_levels(rng, 3000, 180), held_levels(rng, 3100, 75)
        feed = np.r_[np.full(40, steam[0]), steam[:-40]] + 0.8 * (pulses[100:] - pulses[:-100])
        stored = 0.01 * np.cumsum(np.r_[np.full(6, feed[0]), feed[:-6]] - steam)
        return np.c_[feed, steam], stored + lag(steam, 0.6, 25, 0) - lag(feed, 0.2, 15, 0), rng

    (u, y, rng), (new_u, new_y, _) = drum(0), drum(1)
    model = lpvstream.identify(u, noisy(rng, y, 0.03 * y.std()))
    assert np.std(model.simulate(new_u, None, new_y[:300], 300)[:, 0] - new_y) < 0.1 * new_y.std()


def test_a_given_order_counts_no_dead_time():
    u = steps(rng := np.random.default_rng(0), 800, 30)
    model = lpvstream.identify(u, noisy(rng, lag(u, 1, 8, 12), 0.05), order=1)
    assert (model.structure["plant_order"], list(model.structure["delays"])) == (1, [12])


def test_the_bands_hold_the_truth_about_as_often_as_they_say():
    held = []
    for seed in range(12):
        u = 1.0 * (np.arange(250) >= 30)
        model = lpvstream.identify(u, noisy(np.random.default_rng(seed), lag(u, 2, 25, 8), 0.1))
        path = model.quality["paths"][0][0]
        truths = {"gain": 2, "time_constant": 25, "dead_time": 8}
        held += [path[key][0] <= truth <= path[key][2] for key, truth in truths.items()]
    assert np.mean(held) > 0.85


@pytest.fixture(scope="module")
def found():
    return lpvstream.identify(*unit(0), **NAMES)


def test_a_level_spoils_no_other_path(found):
    (top_steam, top_draw), (level_steam, level_draw) = found.quality["paths"]
    assert figures(top_steam) == pytest.approx([2, 15, 9], rel=0.05)
    assert top_draw["grade"] == "absent"
    assert level_draw["integrating"]
    assert level_draw["gain"][1] == pytest.approx(-0.02, rel=0.03)
    assert not level_steam["integrating"]
    np.testing.assert_allclose(found.at().gain(), [[2, 0], [0.8, -np.inf]], atol=0.08)


def test_a_model_of_several_parts_is_one_model_to_its_user(found):
    u, y = (part[700:] for part in unit(0))
    for model in (found, Model.from_dict(found.to_dict()), Model.from_dict(found.to_dict(compact=True))):
        assert np.std(model.simulate(u, None, y, 100) - y, axis=0) == pytest.approx(0.05, abs=0.03)
        assert figures(model.at().paths()[0][0]) == pytest.approx(figures(found.quality["paths"][0][0]))


def test_the_units_change_nothing(found):
    u, y = unit(0)
    other = lpvstream.identify(1e4 * u + 7, y * [1e-3, 50] - 300, **NAMES)
    assert other.order == found.order
    assert figures(other.quality["paths"][0][0]) == pytest.approx(
        np.multiply(figures(found.quality["paths"][0][0]), [1e-7, 1, 1]), rel=1e-3
    )


def test_what_the_user_knows_holds_in_a_stream_too():
    identifier = StreamingIdentifier(
        **NAMES, window=1000, gains={"level": {"steam": 0}}, integrating=["level"]
    )
    u, y = unit(2)
    y[:, 1] -= lag(u[:, 0], 0.8, 6, 0)
    for part in np.split(np.arange(1500), [900, 1200]):
        identifier.update(u[part], y[part])
        from_steam, from_draw = identifier.realize().quality["paths"][1]
        assert (from_steam["grade"], from_draw["integrating"]) == ("absent", True)


@pytest.mark.parametrize("known", [0, "-"])
def test_data_that_contradicts_the_user_gives_a_warning(known):
    model = lpvstream.identify(*unit(0, 600), **NAMES, gains={"top": {"steam": known}})
    assert model.at().gain()[0, 0] <= 0
    assert any("'steam'" in text and "'top'" in text for text in model.quality["warnings"])


@pytest.mark.parametrize(
    "options", [{"gains": {"top": {"stem": 0}}}, {"gains": {"top": {"steam": 2}}}, {"integrating": ["levl"]}]
)
def test_a_mistake_in_what_the_user_knows_is_named(options):
    with pytest.raises(LpvstreamError, match=next(iter(options))):
        lpvstream.identify(*unit(0, 200), **NAMES, **options)


def test_following_the_advice_narrows_the_band():
    def path_after(u):
        y = noisy(np.random.default_rng(1), lag(u, 1, 40, 3), 0.15)
        return lpvstream.identify(u, y).quality["paths"][0][0]

    brief = 0.06 * steps(np.random.default_rng(0), 600, 25)
    before = path_after(brief)
    hold = round(float(re.search(r"about (\S+) s", before["next_test"])[1]))
    after = path_after(np.r_[brief, np.repeat([0.6, -0.6, 0.6, -0.6, 0.6], hold)])
    assert (before["grade"], after["grade"]) == ("poor", "good")
    assert np.ptp(after["gain"]) < np.ptp(before["gain"]) / 4


def test_the_paths_at_another_operating_point():
    rng = np.random.default_rng(0)
    u, p = steps(rng, 2000, 20), np.sin(np.arange(2000) / 90)
    model = lpvstream.identify(u, noisy(rng, lag(np.r_[0, (u * (2 + p))[1:]], 1, 6, 0), 0.05), p)
    for point in (-1, 1):
        low, gain, high = model.at([point]).paths()[0][0]["gain"]
        assert low < gain < high
        assert gain == pytest.approx(2 + point, abs=0.05)


def test_a_state_of_charge_among_the_scheduling_gets_no_integrator_beside_it():
    def discharge(seed):
        current = 1 + 1.5 * steps(np.random.default_rng(seed), 2000, 25)
        charge = 1 - 0.9 * np.cumsum(current) / current.sum()
        return current, 3.3 + 0.4 * charge + 0.4 * charge**2 - lag(np.r_[0, current[1:]], 0.05, 20, 0), charge

    current, voltage, charge = discharge(0)
    model = lpvstream.identify(current, noisy(np.random.default_rng(0), voltage, 0.005), charge)
    assert not model.quality["paths"][0][0]["integrating"]
    current, voltage, charge = discharge(1)
    assert np.std(model.simulate(current, charge, voltage, 200).ravel() - voltage) < 0.03


def test_resonances_that_ring_for_long_keep_their_damping_beside_a_cycle():
    rng, frequencies, time_constants = np.random.default_rng(2), np.array([0.3, 1.1]), np.array([400, 300])
    u, radii = rng.normal(size=(2, 1500))[0], np.exp(-1 / time_constants)
    y = sum(
        signal.lfilter([0, gain], [1, -2 * r * np.cos(w), r * r], u + 0.03 * u**2)
        for gain, r, w in zip((0.1, 0.3), radii, frequencies, strict=True)
    )
    y += y.std() * (0.003 * rng.normal(size=1500) + 0.2 * np.sin(0.17 * np.arange(1500) + 2))
    poles = lpvstream.identify(u, y).at().poles(continuous=True)
    poles = np.array(sorted(poles[poles.imag > 0], key=np.imag))
    np.testing.assert_allclose(poles.imag, frequencies, rtol=0.01)
    np.testing.assert_allclose(-1 / poles.real, time_constants, rtol=0.2)
