"""Workbooks, Parquet and MATLAB files, each written by a library other than our code."""

import io
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import xlsxwriter
from scipy.io import savemat

from lpvstream import LpvstreamError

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


FILES = {
    "workbook": workbook(data=ROWS),
    "workbook with notes, a title and units": workbook(
        (2, 1), notes=[["About u"]], empty=[], data=[["Test"], [], ROWS[0], ["", "A", "V"], *ROWS[1:]]
    ),
    "workbook with a typed decimal comma": workbook(data=[*ROWS[:3], [MOMENTS[2], U[2], "-7,0"]]),
    "Parquet": parquet(time=MOMENTS, u=U, y=Y, tags=[[1], [], [2]]),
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


REFUSALS = {
    "row 8, column 'y': 'high' is not a number": workbook((3, 2), data=[*ROWS, [MOMENTS[0], 1, "high"]]),
    "is empty": workbook(data=[]),
    "cannot be read as a workbook": FILES["workbook"][:900],
    "cannot be read as Parquet": FILES["Parquet"][:200],
    "column 'u' holds list": parquet(u=[[1], [2]], y=[1, 2]),
    "cannot be read as a MATLAB file": FILES["MATLAB"][:170],
    r"-v7\.3 file.*'-v7'": b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM".ljust(388, b"\0") + b"\x89HDF",
    "'u' has 3, 'y' has 2": mat(u=U, y=Y[:2]),
    "complex": mat(u=[1j, 2, 3], y=Y),
    "one row per sample": mat(u=TABLE.T, y=Y),
}


@pytest.mark.parametrize(("cause", "content"), REFUSALS.items(), ids=REFUSALS)
def test_refusal_names_the_cause(read, cause, content):
    with pytest.raises(LpvstreamError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("module", "kind", "extra"), [("python_calamine", "workbook", "excel"), ("pyarrow", "Parquet", "parquet")]
)
def test_missing_reader_names_the_extra(read, monkeypatch, module, kind, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LpvstreamError, match=rf"pip install 'lpvstream\[{extra}\]'"):
        read(FILES[kind])
