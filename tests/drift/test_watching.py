"""A monitor that cannot see says so, and does not take what blinds it for a fault."""

import numpy as np
import pytest

import lpvstream
from support.drifting import Run, entries, heat, heater, held_steps, watch

WINDOW, START, STOP, END = 4_000, 5_130, 6_570, 11_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def blind_only_meanwhile(reports, words):
    assert not entries(reports)
    for report in reports:
        assert report["watching"] == (report["reason"] is None)
        if START + 300 < report["time"] < STOP:
            assert words in report["reason"]
        elif not START < report["time"] < END - 1_000:
            assert report["watching"]


def test_frozen_channels(rng):
    rows = heat(held_steps(rng, END), rng)
    rows[START:STOP] = rows[START]
    blind_only_meanwhile(watch(heater(), rows, WINDOW), "frozen")


@pytest.mark.parametrize("dead_time", [0, 40])
@pytest.mark.parametrize("sensors", ["zero", "noisy", "cooling"])
def test_a_stop_and_the_start_up_after_it(rng, sensors, dead_time):
    rows = heat(held_steps(rng, END), rng, dead_time=dead_time)
    rows[START:STOP] = 0.02 * rng.normal(size=(STOP - START, 2)) if sensors == "noisy" else 0
    if sensors == "cooling":
        fading = np.exp(-np.arange(END) / 200)
        rows[START:STOP, 1] = 20 + 110 * fading[: STOP - START] + 0.05 * rng.normal(size=STOP - START)
        rows[STOP:, 1] -= 110 * fading[: END - STOP]
    blind_only_meanwhile(watch(heater(dead_time=dead_time), rows, WINDOW), "stopped")


def test_a_fault_that_came_during_a_stop_is_found_after_it(rng):
    weaker = np.where(np.arange(END) < STOP, 1, 0.7)
    rows = heat(held_steps(rng, END), rng, valve=lambda u: weaker * u)
    rows[START:STOP] = 0
    (alarm,) = entries(watch(heater(), rows, WINDOW))
    assert STOP < alarm["time"] < STOP + 1_000


def test_an_idle_plant_still_shows_an_offset(rng):
    u = held_steps(rng, END)
    u[START:STOP] = 0.3
    rows = heat(u, rng)
    blind_only_meanwhile(watch(heater(), rows, WINDOW), "idle")
    rows[6_000:, 1] += 0.1
    (alarm,) = entries(watch(heater(), rows, WINDOW))
    assert 6_000 < alarm["time"] < 6_030


@pytest.mark.parametrize("words", ["missing", "scheduling"])
def test_samples_that_cannot_be_tested(words):
    run = Run("twin", END, seed=1)
    rows = run.rows()
    if words == "missing":
        rows[START:STOP:3] = np.nan
    else:
        rows[START:STOP, 5] += 3
    blind_only_meanwhile(watch(run.truth, rows, WINDOW), words)


@pytest.mark.parametrize("move", [0.3, 3.0])
def test_a_reference_learned_at_rest_does_not_alarm_at_the_first_move(rng, move):
    u = 0.02 * rng.normal(size=END)
    u[START:] += move
    reports = watch(heater(), heat(u, rng, valve=lambda u: u - 0.4 * u * np.tanh(3 * u)), WINDOW)
    assert not entries(reports)
    assert not reports[-1]["watching"]


@pytest.mark.parametrize("kind", ["larger", "faster", "slower", "smaller"])
def test_a_new_kind_of_input_is_no_fault_where_the_reference_is_only_roughly_right(rng, kind):
    u = held_steps(rng, END)
    others = {"larger": 2.5 * u, "faster": rng.uniform(-1, 1, END), "slower": held_steps(rng, END, 500, 900)}
    u[START:] = others.get(kind, 0.2 * u)[START:]
    rows = heat(u, rng, noise=0.02, valve=lambda u: 1.15 * np.tanh(u) + 0.3 * np.diff(u, prepend=0))
    assert not entries(watch(heater(noise=0.06), rows, WINDOW))


def test_new_inputs_that_the_reference_fits_are_watched_like_any(rng):
    u = held_steps(rng, END) * np.where(np.arange(END) < START, 1, 4)
    weaker = np.where(np.arange(END) < 8_000, 1, 0.95)
    reports = watch(heater(), heat(u, rng, valve=lambda u: weaker * u), WINDOW)
    (alarm,) = entries(reports)
    assert 8_000 < alarm["time"] < 8_100
    assert all(report["watching"] for report in reports if report["time"] < 8_000)


@pytest.mark.parametrize(("gain", "offset"), [(0.1, 0), (0, 3), (4, -200)])
def test_an_input_sensor_that_reads_far_outside_its_range_is_a_fault(rng, gain, offset):
    rows = heat(held_steps(rng, END), rng)
    rows[START:, 0] += gain * rows[START:, 0] + offset
    reports = watch(heater(), rows, WINDOW)
    (alarm,) = entries(reports)
    assert START < alarm["time"] < START + 400
    assert reports[-1]["state"] == "alarm"


def test_a_misfit_where_the_scheduling_seldom_goes_is_no_alarm(rng):
    times = np.arange(END)
    flow = 1.5 + 0.3 * np.sin(times / 90) + 0.25 * np.sin(times / 37)
    u = held_steps(rng, END)
    # The gain follows 1 / flow, and falls off further below the lowest flows of the first window.
    flow[WINDOW:] -= 0.02
    rows = np.c_[heat(u, rng, valve=lambda v: v / flow * (1 - 8 * (1.0 - flow).clip(0))), flow]
    model = lpvstream.identify(*np.hsplit(rows[:WINDOW], 3), order=2)
    assert not entries(watch(model, rows, WINDOW))
    rows[8_000:, 1] += 0.5
    assert 8_000 < entries(watch(model, rows, WINDOW))[0]["time"] < 8_200
