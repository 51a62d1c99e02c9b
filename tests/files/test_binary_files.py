"""Workbooks, archives and binary files, each written by a library other than our code."""

import io
import sys
import tempfile
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import xlsxwriter
from asammdf import MDF, Signal
from matio import save_to_mat
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from lpvstream import LpvstreamError
from lpvstream._internal.records import on_grid

U, Y = [0.1, -1 / 3, 2e-17], [1.0, 1234.567, -7.0]
TABLE = np.column_stack([U, Y])
MOMENTS = [datetime(2024, 3, 4, 23, 59, 59, 500_000) + timedelta(seconds=i / 2) for i in range(3)]
SECONDS = [moment.replace(tzinfo=UTC).timestamp() for moment in MOMENTS]
ROWS = [["Time", "u", "y"], *zip(MOMENTS, U, Y, strict=True)]


def workbook(corner=(0, 0), date_format="yyyy-mm-dd hh:mm:ss.000", **sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": date_format}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows, corner[0]):
                sheet.write_row(number, corner[1], row)
    return file.getvalue()


def parquet(**columns):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file)
    return file.getvalue()


def mat(version="5", **variables):
    file = io.BytesIO()
    savemat(file, variables, format=version, do_compression=True, oned_as="column")
    return file.getvalue()


def hdf5_mat(**variables):
    """As MATLAB lays it out: HDF5 behind a header of 512 bytes, with each array transposed."""
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as store:
        for name, values in variables.items():
            store.create_dataset(name, data=[values]).attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM" + file.getvalue()[128:]


def mat_objects(version, **variables):
    with tempfile.TemporaryDirectory() as folder:
        save_to_mat(Path(folder) / "saved.mat", variables, version=version)
        return (Path(folder) / "saved.mat").read_bytes()


def simulink(times, *signals):
    """A Structure With Time, from pairs of values and a label."""
    return {"time": times, "signals": np.array(list(signals), [("values", "O"), ("label", "O")])}


def modelica(transposed):
    def text(*lines, turned=False):
        lines = [line.ljust(12) for line in lines]
        return np.array(list(map("".join, zip(*lines, strict=True))) if turned else lines)

    matrices = {
        "name": text("Time", "gain", "tank.u", "tank.y", turned=transposed),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -3, 0, -1]], "i4"),
        "data_1": np.array([[0.0, 2], [1, 2]]),
        "data_2": np.column_stack([SECONDS, U, np.negative(Y)]),
    }
    kind = text("Atrajectory", "1.1", "", "binTrans" if transposed else "binNormal")
    return mat("4", Aclass=kind, **{name: m.T if transposed else m for name, m in matrices.items()})


def numpy_arrays(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def archive(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)
    return file.getvalue()


def tdms(properties=None, **channels):
    file = io.BytesIO()
    with TdmsWriter(file) as writer:
        writer.write_segment(
            [ChannelObject("Rig 1", n, np.array(v), properties) for n, v in channels.items()]
        )
    return file.getvalue()


def mdf(*signals, **more):
    with tempfile.TemporaryDirectory() as folder, MDF(version="4.10") as file:
        for name, times, values in signals:
            file.append(Signal(np.array(values), np.array(times), name=name, **more))
        return file.save(Path(folder) / "saved.mf4").read_bytes()


TEXT = "time,u,y\n" + "".join(f"{t!r},{u!r},{y!r}\n" for t, u, y in zip(SECONDS, U, Y, strict=True))
STAMPS = np.array(MOMENTS, "datetime64[us]")
FILES = {
    "MATLAB -v7.3": hdf5_mat(time=SECONDS, u=U, y=Y),
    "MATLAB table": mat_objects("v7", log=pd.DataFrame({"when": STAMPS, "u": U, "y": Y})),
    "MATLAB timetable": mat_objects("v7.3", log=pd.DataFrame({"u": U, "y": Y}, STAMPS)),
    "MATLAB structs with a time each": mat(a={"t": SECONDS, "u": U}, b={"t": SECONDS, "y": Y}, c={"t": Y}),
    "Simulink scope": mat(scope=simulink(SECONDS, (U, "u"), (Y, "y"))),
    "Simulink To Workspace": mat(u=simulink(SECONDS, (U, "")), y=simulink(SECONDS, (Y, ""))),
    "Simulink with tout": mat(tout=SECONDS, yout=simulink([], (U, "u"), (Y, "<y>"))),
    "Dymola": modelica(transposed=True),
    "Modelica, not transposed": modelica(transposed=False),
    "npz": numpy_arrays(t=STAMPS, u=U, y=Y, extra=np.array([{}, None])),
    "npz with records": numpy_arrays(log=np.rec.fromarrays([SECONDS, U, Y], names="time,u,y")),
    "zip": archive({"README.txt": "Rig B", "__MACOSX/._run.csv": TEXT, "data/run.csv": TEXT}),
    "zipped workbook": archive({"run.xlsx": workbook(data=ROWS)}),
    "TDMS": tdms({"wf_increment": 0.5, "wf_start_time": STAMPS[0]}, u=U, y=Y),
    "TDMS with a channel of times": tdms(when=STAMPS, u=U, y=Y),
    "MDF": mdf(("u", SECONDS, U), ("y", SECONDS, Y)),
    "workbook": workbook(data=ROWS),
    "workbook with notes, a title and units": workbook(
        (2, 1), notes=[["About u"]], empty=[], data=[["Test"], [], ROWS[0], ["", "A", "V"], *ROWS[1:]]
    ),
    "workbook with a typed decimal comma": workbook(data=[*ROWS[:3], [MOMENTS[2], U[2], "-7,0"]]),
    "Parquet": parquet(time=MOMENTS, u=U, y=Y, tags=[[1], [], [2]], blob=[b"\xff"] * 3),
    "Parquet with an index": parquet(U=U, Y=Y, __index_level_0__=pyarrow.array(MOMENTS, "timestamp[ns]")),
    "Parquet with text": parquet(time=list(map(str, MOMENTS)), u=list(map(str, U)), y=Y),
    "MATLAB": mat(time=SECONDS, u=U, y=np.array([Y]), gain=2, remark="text"),
    "MATLAB version 4": mat("4", t=SECONDS, u=U, y=Y),
    "MATLAB struct": mat(run={"time": SECONDS, "signals": {"u": U, "y": Y}}),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_gives_the_saved_values(read, content):
    record = read(content, name="record.mat")  # the content decides, not the name
    np.testing.assert_allclose(record.table, TABLE, rtol=1e-15)
    np.testing.assert_allclose(record.times, SECONDS, rtol=0, atol=1e-6)


def test_workbook_with_elapsed_times(read):
    rows = [["time", "u", "y"], *([timedelta(hours=12 * i), 1, 2] for i in range(1, 4))]
    assert read(workbook(date_format="[h]:mm:ss", data=rows)).times.tolist() == [43200, 86400, 129600]


def test_workbook_with_a_clock_across_midnight(read):
    rows = [["time", "u", "y"], *([timedelta(minutes=1438 + i), 1, 2] for i in range(4))]
    assert np.diff(read(workbook(date_format="hh:mm:ss", data=rows)).times).tolist() == [60] * 3


@pytest.mark.parametrize(
    ("properties", "more", "times"),
    [
        ({"wf_increment": 10.0, "wf_xunit_string": "ms"}, {}, [0, 0.01, 0.02]),
        ({"wf_increment": 0.25, "wf_start_offset": -0.5}, {}, [-0.5, -0.25, 0]),
        ({"wf_increment": 1.0}, {"Time": [0, 0.05, 0.1]}, [0, 0.05, 0.1]),
        ({"wf_increment": 1.0, "wf_start_time": STAMPS[0]}, {"Time": [0, 2.0, 4]}, [0, 2, 4]),
        ({"wf_increment": 1.0}, {}, [0, 1, 2]),
    ],
)
def test_tdms_waveforms(read, properties, more, times):
    assert read(tdms(properties, u=U, y=Y, **more)).times.tolist() == times


def test_tdms_with_two_rates(read):
    with TdmsWriter(file := io.BytesIO()) as writer:
        for name, step in (("u", 1e-4), ("y", 1e-3)):
            wave = {"wf_increment": step, "wf_start_time": STAMPS[0]}
            writer.write_segment([ChannelObject("g", name, np.arange(0, 0.1, step), wave)])
    sampled = on_grid(read(file.getvalue()), ["y"])
    assert (sampled.sample_time, len(sampled.table)) == (1e-3, 100)
    np.testing.assert_allclose(sampled.table[:, 0] - sampled.table[:, 1], 4.5e-4)


def test_mdf_over_an_angle(read):
    content = mdf(("u", [0.0, 1, 2], U), ("y", [0.0, 1, 2], Y), master_metadata=("crank", 2))
    with pytest.raises(LpvstreamError, match=r"'crank', which is an angle and no time.*--time none"):
        read(content)
    assert read(content, time="none").table.tolist() == TABLE.tolist()


@pytest.mark.parametrize(
    ("texts", "scale", "expected"),
    [
        ({0: "Standstill", 255: "Reserved"}, {"a": 0.5, "b": 1}, [1, 1.5, 2, np.nan]),
        ({0: "Not available"}, {"a": 0.5, "b": 0}, [np.nan, 0.5, 1, 127.5]),
        ({0: "Off", 1: "Low", 2: "High", 255: "SNA"}, None, [0, 1, 2, np.nan]),
    ],
)
def test_mdf_codes_with_texts(read, texts, scale, expected):
    conversion = {"default_addr": scale} if scale else {}
    for number, (code, text) in enumerate(texts.items()):
        conversion |= {f"val_{number}": code, f"text_{number}": text}
    content = mdf(("y", np.arange(4.0), np.array([0, 1, 2, 255], "u1")), conversion=conversion)
    np.testing.assert_array_equal(read(content, ["y"]).table[:, 0], expected)


def test_sheet_must_be_named_when_several_fit(read):
    content = workbook(first=ROWS, second=ROWS[:2])
    with pytest.raises(LpvstreamError, match=r"'first', 'second' all fit.*--sheet"):
        read(content)
    with pytest.raises(LpvstreamError, match="Did you mean 'second'"):
        read(content, sheet="secnd")
    assert len(read(content, sheet="second").table) == 1


def test_parquet_nulls_integers_and_booleans(read):
    record = read(parquet(u=[1, None, 3], y=[True, False, None]))
    np.testing.assert_array_equal(record.table, [[1, 1], [np.nan, 0], [3, np.nan]])


def test_matlab_matrix_columns_and_qualified_fields(read):
    content = mat(u=TABLE, train={"y": U}, test={"y": Y})
    np.testing.assert_array_equal(read(content, ["u1", "u2", "test.y"]).table, np.column_stack([U, Y, Y]))


@pytest.mark.parametrize(
    "content",
    [
        mdf(("u", [0.0, 2.0], [5, 6]), ("y", [0.0, 1.0, 2.0], Y)),
        mat(t_u=[0, 2], u=[5, 6], t_y=[0, 1, 2], y=Y),
        parquet(tag=["u", "y", "y", "u", "y"], time=[0, 0, 1, 2, 2], value=[5, Y[0], Y[1], 6, Y[2]]),
    ],
    ids=["MDF", "MATLAB", "Parquet with a row per tag"],
)
def test_channels_keep_their_own_times(read, content):
    record = read(content)
    assert record.times.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(record.table, np.column_stack([[5, np.nan, 6], Y]))


def test_step_in_a_scalar(read):
    assert read(mat(u=U, y=Y, Ts=0.25)).times.tolist() == [0, 0.25, 0.5]
    assert read(numpy_arrays(u=U, y=Y, fs=4)).times.tolist() == [0, 0.25, 0.5]


def test_member_must_be_named_when_several_fit(read):
    content = archive({"a.csv": TEXT, "runs/b.csv": "u,y\n1,2\n"})
    with pytest.raises(LpvstreamError, match=r"several.*'a.csv', 'runs/b.csv'.*--sheet"):
        read(content)
    assert read(content, sheet="b.csv").table.tolist() == [[1, 2]]


REFUSALS = {
    "run.csv: there is no column 'y'": archive({"run.csv": "u,z\n1,2\n"}),
    "archive within an archive": archive({"inner.zip": archive({"run.csv": TEXT})}),
    "'y' holds Python objects": numpy_arrays(u=U, y=np.array([{}, 1, 2])),
    "cannot be read as TDMS": FILES["TDMS"][:28] + b"\xff" * 999,
    "cannot be read as MDF": FILES["MDF"][:99],
    "cannot be read as a Modelica result": FILES["Dymola"][:200],
    "row 8, column 'y': 'high' is not a number": workbook((3, 2), data=[*ROWS, [MOMENTS[0], 1, "high"]]),
    "is empty": workbook(data=[]),
    "cannot be read as a workbook": FILES["workbook"][:900],
    "cannot be read as Parquet": FILES["Parquet"][:200],
    "row 1, column 'u': '.1.' is not a number": parquet(u=[[1], [2]], y=[1, 2]),
    "cannot be read as a MATLAB file": FILES["MATLAB"][:170],
    "cannot be read as a MATLAB file .Unable": b"MATLAB 7.3 MAT-file".ljust(124)
    + b"\0\2IM".ljust(388, b"\0")
    + b"\x89HDF",
    "'u' has 3, 'y' has 2": mat(u=U, y=Y[:2]),
    "complex": mat(u=[1j, 2, 3], y=Y),
    "one row per sample": mat(u=TABLE.T, y=Y),
}


@pytest.mark.parametrize(("cause", "content"), REFUSALS.items(), ids=REFUSALS)
def test_refusal_names_the_cause(read, cause, content):
    with pytest.raises(LpvstreamError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("module", "kind", "extra"),
    [
        ("python_calamine", "workbook", "excel"),
        ("matio", "MATLAB -v7.3", "matlab"),
        ("nptdms", "TDMS", "tdms"),
        ("asammdf", "MDF", "mdf"),
    ],
)
def test_missing_reader_names_the_extra(read, monkeypatch, module, kind, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LpvstreamError, match=rf"pip install 'lpvstream\[{extra}\]'"):
        read(FILES[kind])
