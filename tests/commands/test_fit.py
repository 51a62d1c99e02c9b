import json

import numpy as np
import pytest
from scipy.io import loadmat

import lpvstream as library
from benchmarks._studied import PLANTS, excitation
from lpvstream_services.simulated import best_fit_rate
from support.commands import twin_columns, write_csv

SIGNALS = ["-u", "u1", "-u", "u2", "-y", "y1", "-y", "y2", "-p", "p1", "-p", "p2"]
QUICK = ["--order", "2", "--past", "3", "--future", "2", "--degree", "1"]


@pytest.fixture
def record(tmp_path):
    return write_csv(tmp_path / "run.csv", twin_columns(1000))


def saved(tmp_path):
    return json.loads((tmp_path / "model.json").read_text())


def fit_to_the_true_plant(snapshot):
    u, p = excitation("twin", 500, np.random.default_rng(9))
    return best_fit_rate(PLANTS["twin"].simulate(u, p), library.Model.from_dict(snapshot).simulate(u, p))


def test_finds_the_plant_from_the_channels_alone(lpvstream, record, tmp_path):
    result = lpvstream("fit", record, *SIGNALS, "-o", "model.json", "--report", "report.html")
    assert result.status == 0, result.err
    snapshot = saved(tmp_path)
    assert fit_to_the_true_plant(snapshot) > 98
    assert snapshot["sample_time"] == 0.5
    assert "order 2" in result.out
    assert f"{snapshot['quality']['simulation_fit'][1]:.2f} %" in result.out
    assert repr(snapshot["A"][0][0][0]) in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_no_regressor_spans_a_gap_or_two_files(lpvstream, tmp_path):
    kept = np.arange(900) % 60 < 50
    files = [
        write_csv(
            tmp_path / f"{seed}.csv", {key: cells[kept] for key, cells in twin_columns(900, seed).items()}
        )
        for seed in (1, 2)
    ]
    result = lpvstream("fit", *files, *SIGNALS, *QUICK, "-o", "model.json", "--report", "report.html")
    assert "time skips samples before row 52 and 13 more" in result.err
    assert fit_to_the_true_plant(saved(tmp_path)) > 98


def test_flags_reach_the_estimator(lpvstream, record, tmp_path):
    flags = "--method cca --constant CD --depends A=p1 --depends B=p1 --depends B=p2 --offsets none"
    result = lpvstream(
        "fit",
        record,
        *SIGNALS,
        *QUICK,
        *flags.split(),
        "--refine",
        "none",
        "--sample-time",
        2,
        "-o",
        "model.json",
    )
    assert "its rows are 0.5 s apart, but the given sample time is 2 s" in result.err
    columns = twin_columns(1000)
    u, y, p = (np.column_stack([columns[f"{letter}1"], columns[f"{letter}2"]]) for letter in "uyp")
    expected = library.identify(
        u, y, p, method="cca", order=2, past=3, future=2, degree=1, constant="CD",
        depends={"A": ["p1"], "B": ["p1", "p2"]}, offsets="none", refine=False,
    )  # fmt: skip
    model = library.Model.from_dict(saved(tmp_path))
    np.testing.assert_allclose(model.simulate(u, p), expected.simulate(u, p), atol=1e-6)
    assert (model.method, model.sample_time) == ("cca", 2)


def test_export_to_matlab(lpvstream, record, tmp_path):
    lpvstream("fit", record, *SIGNALS, *QUICK, "-o", "model.mat")
    assert loadmat(tmp_path / "model.mat")["A"].size == 3 * 2 * 2
    assert "is a MATLAB file" in lpvstream("evaluate", "model.mat", record).err


def test_names_are_shown_as_text(lpvstream, tmp_path):
    columns = twin_columns(500)
    record = write_csv(tmp_path / "run.csv", {"[/red]": columns["u1"], "y [bold]": columns["y1"]})
    result = lpvstream("fit", record, "-u", "[/red]", "-y", "y [bold]", *QUICK)
    assert "[/red]" in result.out
    assert "y [bold]" in result.out
    assert "the sample time is 1 s" in result.err
    assert "Not saved" in result.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o run.csv", "would be overwritten"),
        ("-o a --report a", "would be overwritten"),
        ("-o absent/model.json", "there is no folder absent"),
        ("--report .", "is a folder"),
        ("--method pbsdi", "Did you mean 'pbsid'"),
        ("--forgetting 2", "forgetting must be"),
        ("--degree all", "degree must be"),
        ("--depends A", "MATRIX=EXPRESSION"),
        ("--depends A=p3", "not a scheduling expression"),
        ("--delay u1", "such as valve=40"),
        ("--where rig", "COLUMN=VALUE"),
        ("--sample-time 0", "a positive number"),
        ("-p y1", "only delayed"),
        ("-p sin(p3)", "no column 'p3'"),
    ],
)
def test_mistakes(lpvstream, record, flags, cause):
    before = record.read_bytes()
    result = lpvstream("fit", record, *SIGNALS, *flags.split())
    assert (result.status, result.out, record.read_bytes()) == (2, "", before)
    assert cause in result.err


def test_records_are_taken_to_the_longest_sample_time(lpvstream, record, tmp_path):
    doubled = {name: np.add.outer(cells, [0, 1e-9]).ravel() for name, cells in twin_columns(500, 1).items()}
    faster = write_csv(tmp_path / "faster.csv", doubled | {"time": 0.25 * np.arange(1000)})
    result = lpvstream("fit", faster, record, *SIGNALS, *QUICK, "-o", "model.json")
    assert "The sample times differ: 0.25 s in" in result.err
    assert saved(tmp_path)["sample_time"] == 0.5
    assert fit_to_the_true_plant(saved(tmp_path)) > 98
    assert lpvstream("fit", faster, record, *SIGNALS, "--no-resample").status == 2


def test_one_of_several_plants(lpvstream, tmp_path):
    both = [twin_columns(600, seed) | {"rig": np.full(600, seed)} for seed in (1, 2)]
    record = write_csv(tmp_path / "run.csv", {name: np.r_[both[0][name], both[1][name]] for name in both[0]})
    assert "--where rig=1" in lpvstream("fit", record, *SIGNALS).err
    lpvstream("fit", record, *SIGNALS, *QUICK, "--where", "rig=2", "-o", "model.json")
    assert fit_to_the_true_plant(saved(tmp_path)) > 97


def test_too_few_samples(lpvstream, tmp_path):
    result = lpvstream("fit", write_csv(tmp_path / "short.csv", twin_columns(5)), *SIGNALS)
    assert result.status == 2
    assert "samples" in result.err


def test_a_learned_function_is_drawn_over_its_signal(lpvstream, tmp_path):
    rng = np.random.default_rng(0)
    valve = rng.uniform(-1, 1, 1000)
    flow = np.append(0, np.exp(2 * valve[:-1])) + 0.01 * rng.normal(size=1000)
    file = write_csv(tmp_path / "valve.csv", {"valve": valve, "flow": flow})
    result = lpvstream("fit", file, "-u", "valve", "-y", "flow", "--learn", "-o", "model.json")
    drawn = [line for line in result.out.splitlines() if "█" in line]
    assert len(drawn) == len(saved(tmp_path)["scheduling"]) > 0
    assert all("valve, -0.99" in line and "▁" in line for line in drawn)
