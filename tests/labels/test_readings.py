"""True samples stay, however odd they look. Faulty ones go, and are listed."""

import numpy as np
import pytest
from scipy import signal

import lpvstream
from lpvstream._core import Samples
from lpvstream._labels import cleaned
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._tracking import Tracker
from support.drifting import entries, heat, heater, held_steps, watch
from support.loops import GAIN, by_hand, steps

N = 4000


def lag(u, tau, delay=0):
    pole = np.exp(-1 / tau)
    return u[0] + signal.lfilter([0] * (1 + delay) + [1 - pole], [1, -pole], u - u[0])


def noisy(rng, y, share=0.03):
    return y + share * y.std() * rng.normal(size=len(y))


def switched(rng):
    on = 1.0 * (steps(rng, N, 20, 200) > 0)
    u = np.where(np.diff(on, prepend=on[0]), rng.uniform(0.45, 0.55, N), on)
    return u, noisy(rng, 15 + 8 * lag(u, 40))


def high_pass(rng, delay=0):
    u = np.sign(steps(rng, N, 30, 200))
    return u, noisy(rng, np.pad(u - lag(u, 0.3), (delay, 0))[:N])


def storms(rng):
    rain = rng.exponential(2, N) ** 2 * (rng.random(N) < 0.02) + 0.01 * rng.random(N)
    return rain, noisy(rng, lag(rain**1.2, 30, 5), 0.1)


def batches(rng):
    u = np.maximum(steps(rng, N, 150, 500), 0)
    u = (u > 0.1) * (60 + 30 * u)
    return u, 5 * np.round((22 + lag(u, 70) + lag(u, 20) ** 2 / 80) / 5)


def thermostat(rng):
    u = 1.0 * (steps(rng, N, 300, 900) > 0)
    return u, np.round(2 * (15 + 8 * lag(u, 100))) / 2


def house(rng):
    heating, outdoor = (
        8.0 * (steps(rng, N, 3, 60) > 0) * (np.arange(N) < 2500),
        5 + lag(rng.normal(size=N), 50),
    )
    return np.c_[heating, outdoor], noisy(rng, 10 + lag(heating, 8) + lag(heating + outdoor, 300))


def cut_off(rng):
    u = steps(rng, N, 20, 150).clip(0)
    y = noisy(rng, lag(u, 3))
    return u, y * (y > 0.05)


HEALTHY = [switched, high_pass, lambda rng: high_pass(rng, 37), storms, batches, thermostat, house, cut_off]


@pytest.mark.parametrize("plant", HEALTHY)
def test_a_healthy_record_loses_no_sample_whole_or_as_a_stream(plant):
    for seed in range(4):
        rows = np.column_stack(plant(np.random.default_rng(seed)))
        signals = Signals.numbered(rows.shape[1] - 1, 1, 0)
        assert cleaned(Samples.from_rows(signals, rows)).labels == []
        tracker = Tracker(signals, Options(), N, 1.0)
        tracker.update(rows)
        assert not tracker.window.preview().context


def test_a_sentinel_among_true_spikes_goes_alone():
    u, y = high_pass(np.random.default_rng(0))
    y[1000:1005] = -9999
    model = lpvstream.identify(u, y)
    assert model.quality["left_out"] == [
        {"start": 1000, "stop": 1005, "channel": "y1", "why": "far out of range"}
    ]
    assert model.at().step_response(1).item() == pytest.approx(1, abs=0.02)


def test_a_coarse_sensor_that_freezes_while_the_plant_moves_goes():
    rng = np.random.default_rng(0)
    rows = np.round(by_hand(rng, steps(rng, N, 50, 200), noise=0.01), 1)
    rows[1500:2100, 1] = rows[1500, 1]
    (label,) = cleaned(Samples.from_rows(Signals.numbered(1, 1, 0), rows)).labels
    assert label.why == "frozen" and np.isin(np.arange(1500, 2100), label.positions).all()


def test_without_cleaning_every_finite_sample_counts():
    rng = np.random.default_rng(0)
    u, y = np.hsplit(by_hand(rng, steps(rng, 1000)), 2)
    y[500], y[600:620] = 140, y[599]
    stream = lpvstream.StreamingIdentifier(1, 1, clean=False, order=2)
    stream.update(u, y)
    for model in (lpvstream.identify(u, y, clean=False, order=2), stream.realize()):
        assert (model.quality["samples"], list(model.quality["left_out"])) == (1000, [])
    y[500] = 1e308
    with pytest.raises(lpvstream.DataError, match="too large"):
        lpvstream.identify(u, y, clean=False)


def test_a_masked_value_is_a_gap_in_one_sample_as_in_a_block():
    rng = np.random.default_rng(0)
    rows = np.ma.array(by_hand(rng, steps(rng, 600)))
    rows[300, 1] = np.ma.masked
    rows.data[300, 1] = 130.3
    counts = []
    for pieces in ([rows], rows):
        stream = lpvstream.StreamingIdentifier(1, 1, order=2)
        for piece in pieces:
            stream.update(piece[..., :1], piece[..., 1:])
        counts.append(stream.realize().quality["samples"])
    assert counts == [599, 599]


@pytest.mark.parametrize("value", [-9999, 3.4e38, 1.7e308])
def test_a_sensor_that_sticks_at_any_value_raises_the_alarm(value):
    rng = np.random.default_rng(0)
    rows = heat(held_steps(rng, 6000), rng)
    rows[5000:, 1] = value
    (alarm,) = entries(watch(heater(), rows, 4000))
    assert 5000 <= alarm["time"] < 5020


@pytest.mark.parametrize("period", [360, 2 * np.pi])
def test_an_angle_that_wraps_is_named_and_followed(period):
    rng = np.random.default_rng(0)
    u = steps(rng, 2000) + 0.3
    model = lpvstream.identify(
        u, period * (np.cumsum(lag(u, 5)) / 100 + 1e-3 * rng.normal(size=2000)) % period
    )
    assert f"wraps at {period:.4g}" in model.quality["warnings"][0]
    assert np.diff(model.at().step_response(60)[-2:, 0, 0]).item() == pytest.approx(period / 100, rel=0.02)


@pytest.mark.parametrize("play", [0, 0.1])
def test_a_valve_with_play_is_warned_of(play):
    rng, stem = np.random.default_rng(0), [0.0]
    for demand in (u := steps(rng, 2000, 15, 100)):
        stem.append(np.clip(stem[-1], demand - play, demand + play))
    model = lpvstream.identify(u, noisy(rng, GAIN * lag(np.array(stem[1:]), 20)))
    assert any("sticks" in warning for warning in model.quality["warnings"]) == bool(play)
