"""Frames, by name as `data` and by position as u, y and p; and a model's own file and figure."""

import subprocess
import sys
import warnings
from datetime import timedelta
from importlib import metadata

import numpy as np
import pandas as pd
import polars as pl
import pytest

import lpvstream
from lpvstream import LpvstreamError, Model

N = 600
NAMES = {"inputs": ["a", "b"], "outputs": ["y"], "scheduling": ["1/soc"]}
QUICK = {"order": 1, "past": 3, "future": 2}


def experiment():
    rng = np.random.default_rng(0)
    (a, b), soc, y = rng.uniform(-1, 1, (2, N)), rng.uniform(0.5, 2, N), np.zeros(N)
    for t in range(N - 1):
        y[t + 1] = (0.4 + 0.2 / soc[t]) * y[t] + a[t] - 0.5 * b[t]
    index = pd.date_range("2025-01-06", periods=N, freq="10s", name="when")
    return pd.DataFrame({"soc": soc, "y": y + rng.normal(0, 0.005, N), "b": b, "a": a}, index)


FRAME = experiment()
PLAIN = FRAME.reset_index(drop=True)
U, Y, P = FRAME[["a", "b"]].to_numpy(), FRAME[["y"]].to_numpy(), 1 / FRAME[["soc"]].to_numpy()
KEPT = np.arange(N) % 100 < 90


@pytest.fixture(scope="module")
def model():
    return lpvstream.identify(data=FRAME[KEPT], **NAMES, **QUICK)


def test_a_time_index_gives_the_sample_time_and_the_gaps(model):
    assert model.sample_time == 10
    np.testing.assert_allclose(model.at({"soc": 1}).gain(), [[2.5, -1.25]], rtol=0.01)
    with_gaps = model.simulate(np.where(KEPT[:, None], U, np.nan), P)
    for frame in (FRAME, PLAIN):
        np.testing.assert_allclose(model.simulate(data=frame[KEPT]), with_gaps[KEPT])


FORMS = {
    "time zone": FRAME.tz_localize("Asia/Kolkata"),
    "column of times": FRAME.reset_index(),
    "elapsed": FRAME.set_index(FRAME.index - FRAME.index[0]),
    "periods": FRAME.to_period("10s"),
    "text": PLAIN.assign(timestamp=FRAME.index.astype(str)),
    "milliseconds": PLAIN.assign(time_ms=10_000 * np.arange(N)),
    "Unix time": PLAIN.assign(time=1736121600000 + 10_000 * np.arange(N)),
    "step time beside it": PLAIN.assign(time=np.arange(N) % 50, total_time=10 * np.arange(N)),
    "nullable": FRAME.convert_dtypes(),
    "Polars": pl.from_pandas(FRAME.reset_index()),
    "Polars with a zone": pl.from_pandas(FRAME.tz_localize("UTC").reset_index()),
    "lists": FRAME.reset_index().to_dict("list"),
    "records": FRAME.to_records(),
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_forms_of_data(model, data):
    np.testing.assert_allclose(model.simulate(data=data), model.simulate(U, P))
    np.testing.assert_allclose(model.predict(data=data), model.predict(U, Y, P))
    assert model.plot(data).data[0].x[-1] == pytest.approx((N - 1) / 6)


def test_a_run_has_the_rows_of_its_frame(model):
    expected = model.simulate(U, P)
    shuffled = np.random.default_rng(0).permutation(N)
    runs = model.simulate(data=[FRAME[::-1], FRAME.iloc[shuffled].drop(columns="y")])
    np.testing.assert_allclose(runs, [expected[::-1], expected[shuffled]])
    with pytest.warns(UserWarning, match="resampled to 600 samples 10 s apart") as caught:
        np.testing.assert_allclose(model.simulate(data=FRAME.resample("5s").ffill())[::2], expected)
    assert caught[0].filename == __file__


def test_a_count_of_rows_is_not_resampled(model):
    with pytest.warns(UserWarning, match="steps by 100 and has no unit"):
        run = model.simulate(data=PLAIN.assign(t=100 * np.arange(N)))
    np.testing.assert_allclose(run, model.simulate(U, P))


def test_an_input_logged_on_change_is_held(model):
    changes = FRAME["a"].where(FRAME["a"].abs().gt(0.8) | (np.arange(N) == 0))
    with pytest.warns(UserWarning, match="'a' held from change to change"):
        run = model.simulate(data=FRAME.assign(a=changes))
    np.testing.assert_allclose(run, model.simulate(data=FRAME.assign(a=changes.ffill())))


def test_the_output_may_end_after_the_warm_up(model):
    frame = FRAME.assign(y=FRAME["y"].iloc[:50])
    np.testing.assert_allclose(model.simulate(data=frame, warmup=50), model.simulate(U, P, Y[:50], 50))


def test_state_and_bands(model):
    np.testing.assert_allclose(model.initial_state(data=FRAME), model.initial_state(U, Y, P))
    named = model.uncertainty(data=[FRAME[:300], FRAME[300:]])
    placed = model.uncertainty(*([values[:300], values[300:]] for values in (U, Y, P)))
    np.testing.assert_allclose(named.gain([1]), placed.gain([1]))


def test_missing_values_of_pandas(model):
    frame = FRAME.convert_dtypes()
    frame.iloc[5, 3] = pd.NA
    for run in (model.simulate(data=frame), model.simulate(frame[["a", "b"]].astype(object), P)):
        assert np.flatnonzero(np.isnan(run)).tolist() == [5]


@pytest.mark.parametrize(
    "step", [timedelta(seconds=10), pd.Timedelta("10s"), FRAME.index.values[1] - FRAME.index.values[0]]
)
def test_index_of_names_and_a_timedelta(step):
    model = lpvstream.identify(U, Y, inputs=pd.Index(["a", "b"]), sample_time=step, refine=False, **QUICK)
    assert (model.inputs, model.sample_time) == (("a", "b"), 10)


def test_names_overrule_positions(model):
    expected = model.simulate(U, P)
    with pytest.warns(UserWarning, match="'soc' of p is read as that channel"):
        np.testing.assert_allclose(model.simulate(FRAME[["b", "a"]], FRAME[["soc"]]), expected)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(model.simulate(FRAME, FRAME), expected)
        np.testing.assert_allclose(
            model.simulate(pd.DataFrame(U, columns=["x", "z"]), pd.Series(P[:, 0], name="inverse")), expected
        )
    row = FRAME.iloc[0]
    x = np.ones(model.order)
    np.testing.assert_allclose(model.step(x, row[["b", "a"]], row[["soc"]])[0], model.step(x, U[0], P[0])[0])
    np.testing.assert_allclose(model.at(row).p, P[0])
    with pytest.raises(LpvstreamError, match=r"u has the columns \['b', 'y'\]"):
        model.simulate(FRAME[["b", "y"]], P)


def test_identify_by_position(model):
    with pytest.warns(UserWarning) as caught:
        other = lpvstream.identify(FRAME[["b", "a"]], FRAME["y"], FRAME[["soc"]], **NAMES, **QUICK)
    assert "time index of y is ignored" in str(caught[0].message)
    assert other.sample_time == 1
    np.testing.assert_allclose(other.at([2]).gain(), model.at([2]).gain(), rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"data": FRAME.rename(columns={"soc": "SOC"})}, "no column 'soc'. Did you mean 'SOC'"),
        ({"data": FRAME, "u": U}, "not both"),
        ({"data": U}, "must be a pandas or Polars DataFrame"),
        ({"data": []}, "empty list"),
        ({"data": FRAME[:0]}, "no samples"),
        ({"data": FRAME, "outputs": None}, "name its columns"),
        ({"data": PLAIN.assign(time="noon")}, "column 'time': 'noon' is not a time"),
        (
            {
                "data": pd.concat([FRAME.assign(rig="A"), (FRAME + 9).assign(rig="B")]).sort_index(
                    kind="stable"
                )
            },
            "'rig'",
        ),
        ({"data": pd.concat([FRAME.assign(rig="A"), (FRAME + 9).assign(rig="B")])}, "'rig'"),
        ({"u": FRAME}, "or a frame as data="),
    ],
)
def test_mistakes(arguments, cause):
    with pytest.raises(LpvstreamError, match=cause):
        lpvstream.identify(**NAMES | arguments)


def test_save_and_load(model, tmp_path):
    model.save(str(tmp_path / "model.json"))
    assert Model.load(tmp_path / "model.json").to_dict() == model.to_dict()


def test_figures(model):
    measured, simulated = model.plot(data=FRAME).data[:2]
    np.testing.assert_allclose(measured.y, Y[:, 0])
    np.testing.assert_allclose(simulated.y, np.r_[[np.nan] * 50, Y[50:, 0]], atol=0.05)
    ends = [trace.y[-1] for trace in model.plot().data]
    low, high = model.scheduling_range[0]
    np.testing.assert_allclose(
        ends, np.ravel([model.at([p]).gain() for p in (low, (low + high) / 2, high)]), rtol=0.02
    )


def test_version_and_light_imports():
    assert lpvstream.__version__ == metadata.version("lpvstream")
    code = "import sys, lpvstream; lpvstream.Model, lpvstream.identify; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "plotly", "pyarrow", "polars"} & set(loaded.split())
