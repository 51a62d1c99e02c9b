"""However a table is saved as text, it reads as the clean file does, or the message names the cause."""

import codecs
import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lpvstream import LpvstreamError
from lpvstream._internal.records import on_grid

HEADER = "time,u,y\n"
BODY = "0,1.5,-1234.25\n1,2.5,0.125\n2,-3.5,7\n"
CLEAN = HEADER + BODY
TABLE = [[1.5, -1234.25], [2.5, 0.125], [-3.5, 7]]
PROPERTY = settings(
    max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)

SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": ("time,u (°C),y (µm)\n" + BODY).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "DOS end mark": CLEAN + "\x1a",
    "no last line end": CLEAN.strip(),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "decimal comma and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal comma": HEADER + '0,"1,5","-1234,25"\n1,"2,5","0,125"\n2,"-3,5",7\n',
    "thousands points": "time;u;y\n0;1,5;-1.234,25\n1;2,5;0,125\n2;-3,5;7\n",
    "thousands commas": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "thousands spaces": CLEAN.replace("1234", "1\u202f234"),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "other minus signs": CLEAN.replace("-1234.25", "(1234.25)").replace("-3.5", "\u22123.5"),
    "Fortran exponent": CLEAN.replace("0.125", "1.25D-01"),
    "pipes": CLEAN.replace(",", " | "),
    "aligned columns": "  " + CLEAN.replace(",", "   "),
    "aligned columns with units": "time (s)  u (A)  y [V]\n" + BODY.replace(",", "  "),
    "whole rows in quotes": "".join(f'"{row}"\n' for row in CLEAN.split()),
    "numpy.savetxt": "# " + CLEAN.replace(",", " "),
    "commented header": "# " + CLEAN,
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "spaces and quotes": '"time", "u", "y"\n' + BODY.replace(",", " , "),
    "letter case": CLEAN.upper(),
    "units in names": "Time [s],u (m/s),y / V\n" + BODY,
    "line break in a name": 'time,"u\n(A)",y\n' + BODY,
    "titles": "Test 7, rig B\n\nu,12 V\nrate,1\ncolumns,u,y\n" + CLEAN,
    "long preamble": "".join(f"key{i},{i},{i},{i}\n" for i in range(200)) + CLEAN,
    "group names": ",in,out\n" + CLEAN,
    "units row": HEADER + "s,1/s,1\n" + BODY,
    "two rows below the header": HEADER + "[s],[A],[-]\nfloat,float,float\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "comments": HEADER + "# started 12:00\n" + BODY + "% done, 3 rows\n",
    "header again": CLEAN.replace("\n1,", f"\n{HEADER}1,"),
    "totals": CLEAN + "Total,0.5,-1227.125\nEnd of report\n",
    "trailing separator": HEADER + BODY.replace("\n", ",\n"),
    "pandas index": ",time,u,y\n" + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "remarks": 'time,u,y,note\n0,1.5,-1234.25,"a, b\nc"\n1,2.5,0.125\n2,-3.5,7,5" pipe\n',
    "units in cells": HEADER + "0 s,1.5 V,-1234.25\n1 s,2.5 V,0.125\n2 s,-3.5V,7\n",
    "newest first": HEADER + "\n".join(reversed(BODY.split())),
    "a row twice": CLEAN + "2,-3.5,7\n",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_reads_as_the_clean_file(read, content):
    record = on_grid(read(content))
    assert record.table.tolist() == TABLE
    assert record.times.tolist() == [0, 1, 2]


REFUSALS = {
    "": "is empty",
    HEADER: "no rows of data",
    BODY: "no row names the columns",
    "time,uu,y\n" + BODY: "no column 'u'. Did you mean 'uu'.*'time', 'uu', 'y'",
    "Title\n\ntime;a;b\n0;1;2\n": "The columns are: 'time', 'a', 'b'",
    "u,u,y\n" + BODY: r"'u' could be columns 1 \('u'\) and 2",
    CLEAN + "3,about 5,1\n": "row 5, column 'u': 'about 5' is not a number",
    "title\n\n" + HEADER + "0,1,x\n1,2,3\n": "row 4, column 'y': 'x' is not a number",
    CLEAN + "3,1_0,1\n": "row 5, column 'u'",
    CLEAN + "3,5k,1\n": "row 5, column 'u': '5k' ends in 'k'",
    CLEAN + '3,"1,5",1\n': "row 5, column 'u': '1,5' is not a number with a decimal point",
    CLEAN + "3,1,5,2,5\n": "row 5 does not have the 3 cells of the header",
    "time\t\tu\t\ty\n0\t\t1\t\t2\n1\t3\t4\n": "row 3 does not have",
    "time u y\n0 1 2\n1 3\n": "row 3 does not have",
    'u,y\n"1,234",1\n"2,345",2\n': "row 2, column 'u': '1,234' has a comma that could mark decimals or th",
    'u,y,note\n1,2,"open\n3,4,a\n5,6,b\n': "row 2 has a quotation mark that is not closed",
    HEADER + "0,,1\n1,,2\n": "column 'u' has no values",
    '[{"u": 1, "y": 2}]': "holds JSON",
    "\x01\x02\x03" * 99: "not a CSV",
}


@pytest.mark.parametrize(("content", "cause"), REFUSALS.items(), ids=range(len(REFUSALS)))
def test_refusal_names_the_cause(read, content, cause):
    with pytest.raises(LpvstreamError, match=rf"record\.csv: .*{cause}"):
        read(content)


def test_cut_gzip_file(read):
    with pytest.raises(LpvstreamError, match="cut short"):
        read(gzip.compress(CLEAN.encode())[:-12])


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "-", "#DIV/0!", "#N/A", "-inf", "NULL", "Bad Input"])
def test_missing_value_is_a_gap_and_is_reported(read, cell):
    record = read(f"u,y\n1,2\n{cell},4\n5,6\n")
    np.testing.assert_array_equal(record.table, [[1, 2], [np.nan, 4], [5, 6]])
    assert record.notes[0].startswith("row 3, column 'u': no value")


@pytest.mark.parametrize(
    ("content", "u"),
    [
        ("u;y\n1,234;1\n2,345;2\n", [1.234, 2.345]),
        ("u;y\n1.234;1,5\n2.345;2\n", [1234, 2345]),
        ("u;y\n1.234;1\n2.345;2\n", [1.234, 2.345]),
        ("u;y\n999;1\n1.000;2\n", [999, 1000]),
        ('u,y\n"1,234",0.5\n12,2\n', [1234, 12]),
        ("u\ty\n1,234\t0,5\n12\t2\n", [1.234, 12]),
        ("u;y;version\n1,234;1;2.5\n2,345;2;2.5\n", [1.234, 2.345]),
        ("u,y\nTRUE,1\noff,2\n", [1, 0]),
    ],
)
def test_the_rest_of_the_file_decides_what_a_mark_means(read, content, u):
    assert read(content).table[:, 0].tolist() == u


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-16-be"])
def test_western_names_need_no_flag(read, encoding):
    record = read("t (µs);Höhe;y\n0;1;2\n5;3;4\n".encode(encoding), ["Höhe", "y"])
    assert (record.table.tolist(), record.times.tolist()) == ([[1, 2], [3, 4]], [0, 5e-6])


@pytest.mark.parametrize(("name", "encoding"), [("ток", "cp1251"), ("温度", "gbk"), ("débit", "mac_roman")])
def test_another_code_page_is_asked_for(read, name, encoding):
    content = f"{name},y\n1,2\n".encode(encoding)
    with pytest.raises(LpvstreamError, match="--encoding"):
        read(content, [name, "y"])
    assert read(content, [name, "y"], encoding=encoding).table.tolist() == [[1, 2]]


def test_exact_name_wins_and_a_loose_match_is_reported(read):
    record = read("U,u,Cell Voltage (V)\n1,2,3\n", ["u", "U", "cell_voltage"])
    assert record.table.tolist() == [[2, 1, 3]]
    assert record.notes == ("reading column 'Cell Voltage (V)' as 'cell_voltage'",)


def test_one_column_cannot_serve_two_channels(read):
    with pytest.raises(LpvstreamError, match="both 'u' and 'U'"):
        read("u,y\n1,2\n", ["u", "U"])


@pytest.mark.parametrize("channels", [["101", "102"], ["1st", "2nd"]])
def test_names_that_look_like_numbers(read, channels):
    assert read(",".join(channels) + "\n1,2\n3,4\n", channels).table.tolist() == [[1, 2], [3, 4]]


def test_empty_row_without_a_time_column_is_reported(read):
    record = read("u,y\n1,2\n,\n3,4\n")
    assert record.table.tolist() == [[1, 2], [3, 4]]
    assert record.notes[0].startswith("row 3 holds no sample")


def test_single_column(read):
    assert read("y\n1.5\n2.5\n", ["y"]).table.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize("n", [127, 128, 255, 256, 257, 5000])
def test_long_file_keeps_its_row_numbers_and_finds_its_footer(read, n):
    body = "u;y\n" + "".join(f"{i};1,000\n" for i in range(n - 1))
    record = read(body + "0,5;1\nTotal;99\n")
    assert record.table[:, 0].tolist() == [*range(n - 1), 0.5]
    with pytest.raises(LpvstreamError, match=f"row {n + 1}, column 'y'"):
        read(body + "1;x\n")


@PROPERTY
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_survive_any_dialect(read, rows, separator, quoting, mark, encoding):
    rows = [*rows, (0.5, 0.5)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([("u", "y"), *([repr(value).replace(".", mark) for value in row] for row in rows)])
    np.testing.assert_allclose(read(text.getvalue().encode(encoding)).table, rows, rtol=1e-12)


@PROPERTY
@given(st.lists(st.sampled_from([*',,,\n\n;" 0019.:-/#eT\0²', "nan", "2024-01-31", "1e999", "12:30", "Jan"])))
def test_any_text_is_read_or_refused_in_words(read, pieces):
    try:
        sampled = on_grid(read(CLEAN[: 9 + 15 * (len(pieces) % 2)] + "".join(pieces)))
    except LpvstreamError as error:
        assert "record.csv: " in str(error)
    else:
        assert not np.isinf(sampled.table).any()
