"""Clocks that check each other, or leave a doubt. A frame gives what its file does."""

import io
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from lpvstream import LpvstreamError
from lpvstream._internal import Signals
from lpvstream._internal.records import on_grid
from lpvstream._signals.records.frames import read_frames

N = 300
START = datetime(2024, 3, 14, 23, 30)


def at(seconds, form="%d.%m.%Y %H:%M:%S"):
    return (START + timedelta(seconds=float(seconds))).strftime(form)


def day(seconds):
    return ((START - datetime(1899, 12, 30)).total_seconds() + seconds) / 86_400


def table(head, stamps):
    return f"{head},u,y\n".lstrip(",") + "".join(f"{stamps(k)},{k % 7},{k * k}\n" for k in range(N))


CLOCKS = {
    "WinCC": (10, table("TimeString,Time_ms", lambda k: f"{at(10 * k)},{1e6 * day(10 * k):.4f}")),
    "WinCC, faster than its text": (
        0.25,
        table("TimeString,Time_ms", lambda k: f"{at(k / 4)},{1e6 * day(k / 4):.4f}"),
    ),
    "WinCC's number alone": (10, table("Time_ms", lambda k: f"{1e6 * day(10 * k):.4f}")),
    "day numbers": (10, table("time", lambda k: f"{day(10 * k):.9f}")),
    "whole day numbers": (86_400, table("Date", lambda k: 45_000 + k)),
    "dates as digits": (86_400, table("date", lambda k: at(86_400 * k, "%Y%m%d"))),
    "dates and times as digits": (10, table("time", lambda k: at(10 * k, "%Y%m%d%H%M%S"))),
    "year first": (600, table("time", lambda k: at(600 * k, "%y-%m-%d %H:%M"))),
    "year last": (600, table("time", lambda k: at(600 * k, "%d-%m-%y %H:%M"))),
    "bare minutes beside dates": (30, table("time,when", lambda k: f"{k / 2},{at(30 * k)}")),
    "bare ms beside coarse dates": (0.3, table("when,time", lambda k: f"{at(0.3 * k)},{300 * k}")),
    "a count beside dates": (10, table("t,when", lambda k: f"{k},{at(10 * k)}")),
    "a countdown beside dates": (10, table("Time left (s),when", lambda k: f"{9000 - 10 * k},{at(10 * k)}")),
    "a date beside bare seconds": (20, table("Date,time", lambda k: f"{at(20 * k, '%F')},{20 * k}")),
    "milliseconds with no name": (1.07, table("time,x", lambda k: at(1.07 * k, "%F %T,%f")[:-3])),
    "a speed that rises": (2, table("time,rev/min", lambda k: f"{2 * k},{5 * k}")),
    "ArduPilot": (0.02, table("TimeUS", lambda k: 20_000 * k)),
    "a counter that wraps": (1, table("micros", lambda k: (4_200_000_000 + 10**6 * k) % 2**32)),
    "a short counter that wraps": (0.5, table("time_ms", lambda k: 500 * k % 2**16)),
}


@pytest.mark.parametrize(("step", "content"), CLOCKS.values(), ids=CLOCKS)
def test_file_and_frame_give_the_true_step(read, step, content):
    frame = pd.read_csv(io.StringIO(content))
    for sampled in (on_grid(read(content), ["y"]), *read_frames(frame, Signals(["u"], ["y"], []), None)):
        assert sampled.sample_time == pytest.approx(step, rel=1e-4)
        assert sampled.table[:, 1].tolist() == [k * k for k in range(N)]


DOUBTS = {
    "'when' and 'Time .ms.' disagree.*--time 'when'": (
        table("when,Time (ms)", lambda k: f"{at(10 * k)},{10 * k}"),
        {"time": "when"},
    ),
    "'when' and 'time' disagree": (table("when,time", lambda k: f"{at(10 * k)},{0.3 * k}"), {"time": "when"}),
    "starts again at 4,294,967,296.*--time-unit": (
        table("time", lambda k: (4_200_000_000 + 10**7 * k) % 2**32),
        {"time_unit": "us"},
    ),
    "day or the month first.*--date-order dmy or mdy": (
        table("time", lambda k: at(10 * k, f"01/0{2 + 3 * (k >= 180)}/2024 %T")),
        {"date_order": "mdy"},
    ),
}


@pytest.mark.parametrize(("cause", "content", "flags"), [(k, *v) for k, v in DOUBTS.items()], ids=range(4))
def test_a_doubt_names_the_flag_that_settles_it(read, cause, content, flags):
    with pytest.raises(LpvstreamError, match=cause):
        read(content)
    with pytest.raises(LpvstreamError, match=cause.partition(".*")[0]):
        read_frames(pd.read_csv(io.StringIO(content)), Signals(["u"], ["y"], []), None)
    assert on_grid(read(content, **flags), ["y"]).sample_time == 10


def test_milliseconds_after_a_comma_with_no_header(read):
    content = CLOCKS["milliseconds with no name"][1].partition("\n")[2]
    assert on_grid(read(content, ["3", "4"], time="1"), ["4"]).sample_time == 1.07
    with pytest.raises(LpvstreamError, match="column '2' holds the milliseconds of column '1'"):
        read(content, ["2", "3"])


def test_a_frame_with_a_time_per_channel():
    k = np.arange(N)
    frame = pd.DataFrame({"time": k, "u": k % 7, "time.1": k + 3, "y": (k + 3) ** 2})
    with pytest.warns(UserWarning, match="resampled"):
        (sampled,) = read_frames(frame, Signals(["u"], ["y"], []), None)
    np.testing.assert_array_equal(sampled.table[: N - 3], np.column_stack([k % 7, k * k])[3:])


@pytest.mark.parametrize(
    ("head", "stamp", "stretch"),
    [
        ("time (min)", lambda k: k / 6, ("25", "35,0")),
        ("time", lambda k: at(10 * k), ("2024-03-14 23:55", "15.03.2024 00:05")),
        ("time", lambda k: at(10 * k), ("23:55", "0:05")),
        ("time", lambda k: at(10 * k), ("1500", "2100")),
        ("time", lambda k: at(10 * k, "%T"), ("23:55:00", "00:05:00")),
        ("time", lambda k: at(10 * k, "%FT%T+02:00"), ("2024-03-14 23:55", "2024-03-14T22:05Z")),
        ("time", lambda k: f"{day(10 * k):.9f}", (f"{day(1500):.9f}", "2024-03-15 00:05")),
        ("x", lambda k: "", ("150", "210")),
    ],
)
def test_a_stretch_in_the_files_own_times(read, head, stamp, stretch):
    content, squares = table(head, stamp), np.arange(N) ** 2.0
    np.testing.assert_array_equal(on_grid(read(content, between=[stretch])).table[:, 1], squares[150:211])
    without = on_grid(read(content, exclude=[stretch])).table[:, 1]
    np.testing.assert_array_equal(without, np.r_[squares[:150], np.nan, squares[211:]])


def test_an_input_that_was_logged_before_the_stretch_still_holds(read):
    content = "tag,time,value\nu,0,5\nu,150,6\n" + "".join(f"y,{k},{k * k}\n" for k in range(N))
    assert on_grid(read(content, between=[("100", "199")]), ["y"]).table[:, 0].tolist() == [5] * 50 + [6] * 50
