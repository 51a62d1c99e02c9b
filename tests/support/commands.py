"""Records and configurations as files, and the command line run in this process."""

import json
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks._studied import experiment
from lpvstream_services.cli import main

TWIN = {"inputs": ["u1", "u2"], "outputs": ["y1", "y2"], "scheduling": ["p1", "p2"], "sample_time": 0.5}


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def lpvstream(capsys, monkeypatch, tmp_path):
    """Call with the words of a command line. It runs in `tmp_path`."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main(list(map(str, words)))
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


def twin_columns(n, seed=0):
    run = experiment("twin", n, 30, np.random.default_rng(seed))
    names = TWIN["inputs"] + TWIN["outputs"] + TWIN["scheduling"]
    values = np.hstack([run.u, run.y, run.p]).T
    return {"time": TWIN["sample_time"] * np.arange(n), **dict(zip(names, values, strict=True))}


def write_csv(path, columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.17g", ",", header=",".join(columns), comments="", encoding="utf-8")
    return path


def write_config(path, url="mqtt://127.0.0.1:1", **plants):
    lines = ["[broker]", f'url = "{url}"']
    for name, table in plants.items():
        lines += [f"[plants.{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines))
    return path
