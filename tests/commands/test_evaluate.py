import json
import re

import msgpack
import numpy as np
import pytest

from support.commands import write_csv

N = 400
# x+ = (0.5 + 0.1 y[-1]) x + u + 0.3 e and y = x + e
SNAPSHOT = {
    "format": "lpvstream.model/1",
    "A": [[[0.5]], [[0.1]]],
    "B": [[[1.0]], [[0.0]]],
    "C": [[[1.0]], [[0.0]]],
    "D": [[[0.0]], [[0.0]]],
    "K": [[[0.3]], [[0.0]]],
    "state_offset": [[0.0], [0.0]],
    "output_offset": [[0.0], [0.0]],
    "noise_covariance": [[1.0]],
    "inputs": ["u"],
    "outputs": ["y"],
    "scheduling": ["y[-1]"],
    "scheduling_range": [[-9.0, 9.0]],
    "sample_time": 1.0,
    "method": "pbsid",
    "singular_values": [1.0],
    "quality": {},
}
U, Y = np.random.default_rng(0).uniform(-1, 1, (2, N))


def by_hand(measured):
    """The output when the first `measured` samples of Y are seen, and the model's own after them."""
    x, previous, outputs = 0.0, Y[0], np.zeros(N)
    for t in range(N):
        outputs[t] = x
        seen = Y[t] if t < measured else x
        x, previous = (0.5 + 0.1 * previous) * x + U[t] + 0.3 * (seen - x), seen
    return outputs


@pytest.fixture
def evaluate(lpvstream, tmp_path):
    def run(*flags, model=None, columns=(), **changes):
        (tmp_path / "model").write_bytes(json.dumps(SNAPSHOT | changes).encode() if model is None else model)
        record = write_csv(tmp_path / "run.csv", {"time": np.arange(N), "u": U, "y": Y} | dict(columns))
        return lpvstream("evaluate", "model", record, *flags)

    return run


def test_free_run_sees_no_measured_output_after_the_warm_up(evaluate):
    result = evaluate()
    shown = re.search(r"^ *y +(\S+) % +(\S+) +(\S+) % +(\S+)", result.out, re.MULTILINE).groups()
    errors = [np.sqrt(np.mean((Y - by_hand(measured))[51:] ** 2)) for measured in (50, N)]
    expected = [figure for error in errors for figure in (100 * (1 - error / Y[51:].std()), error)]
    np.testing.assert_allclose(np.array(shown, float), expected, rtol=1e-3)
    assert "warning" not in result.err


@pytest.mark.parametrize(
    "model",
    [
        *(json.dumps(SNAPSHOT).encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        msgpack.packb(SNAPSHOT) + b"\n",
    ],
    ids=["byte-order mark", "UTF-16", "msgpack"],
)
def test_model_files(evaluate, model):
    assert evaluate(model=model)[:2] == (0, evaluate().out)


def test_each_gap_gets_a_warm_up(evaluate):
    result = evaluate("--warmup", 10, columns={"time": np.r_[0:200, 500:700]})
    assert "Scored on 378 of 398 samples" in result.out


def test_warnings(evaluate):
    assert "outside the fitted range of -0.5 to 0.5" in evaluate(scheduling_range=[[-0.5, 0.5]]).err
    assert "the model's sample time is 0.1 s" in evaluate(sample_time=0.1).err
    assert (
        "'1/u' is not finite in 1 of 400" in evaluate(scheduling=["1/u"], columns={"u": np.r_[0, U[1:]]}).err
    )


def test_a_faster_record_is_resampled_to_the_model(evaluate):
    faster = {"time": np.arange(2 * N), "u": np.repeat(U, 2), "y": np.add.outer(Y, [0, 1e-9]).ravel()}
    assert "add --resample" in evaluate(sample_time=2, columns=faster).err
    expected = evaluate().out
    assert evaluate("--resample", sample_time=2, columns=faster).out == expected
    assert evaluate(sample_time=2, columns=faster | {"time": 1.7e9 + faster["time"]}).out == expected


def test_a_sentinel_is_named_and_not_scored(evaluate):
    """The next sample, whose scheduling reads it, goes with it."""
    sentinel = evaluate(columns={"y": np.where(np.arange(N) == 200, -9999, Y)})
    gap = evaluate(columns={"y": np.where(np.isin(np.arange(N), [200, 201]), np.nan, Y)})
    assert "warning" in sentinel.err
    assert sentinel.out == gap.out


def test_divergence_and_a_constant_output_are_named(evaluate):
    assert "diverges" in evaluate(A=[[[50.0]], [[0.0]]]).out
    assert "constant" in evaluate(columns={"y": np.full(N, 0.1)}).out


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (b"", "not a model in JSON: line 1"),
        (b'{\n"A": [1,,]}', "line 2"),
        (b'{"\xe9": 1}', "line 1 is not UTF-8"),
        (msgpack.packb(SNAPSHOT)[:50], "neither JSON nor whole msgpack"),
        (b"[1]", "model: "),
        (json.dumps(SNAPSHOT | {"format": "lpvstream.model/9"}).encode(), "lpvstream.model/9"),
    ],
    ids=range(6),
)
def test_bad_model_files(evaluate, model, cause):
    result = evaluate(model=model)
    assert result.status == 2
    assert cause in result.err


def test_record_shorter_than_the_warm_up(evaluate):
    assert "Lower --warmup" in evaluate("--warmup", N).err
