"""Time columns: spellings, units, the sample time and gaps."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from lpvstream import LpvstreamError
from lpvstream._internal.records import on_grid

# Across midnight, on a date that is valid with day and month swapped.
MOMENTS = [datetime(2024, 3, 4, 23, 59, 50, tzinfo=UTC) + timedelta(seconds=i) for i in range(20)]
EPOCH_SECONDS = np.array([moment.timestamp() for moment in MOMENTS])


def with_times(cells, header="time"):
    return f"{header};u;y\n" + "".join(f"{cell};{i};0\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M:%S",
        "%Y-%m-%d_%H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y, %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,000",
        "%d.%m.%Y %H:%M:%S CET",
        "%d-%b-%Y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S %d.%m.%Y",
        "%d.%m.%Y %H.%M.%S",
        "%Y%m%d%H%M%S",
        "%Y年%m月%d日 %H:%M:%S",
        "%d%b%Y:%H:%M:%S",
    ],
)
def test_date_spellings(read, pattern):
    times = read(with_times(moment.strftime(pattern) for moment in MOMENTS)).times
    np.testing.assert_array_equal(times, EPOCH_SECONDS)


@pytest.mark.parametrize("pattern", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S %z"])
def test_offsets_may_change_within_a_file(read, pattern):
    zones = [timezone(timedelta(minutes=minutes)) for minutes in (330, -240)]
    cells = [moment.astimezone(zones[i % 2]).strftime(pattern) for i, moment in enumerate(MOMENTS)]
    np.testing.assert_array_equal(read(with_times(cells)).times, EPOCH_SECONDS)


@pytest.mark.parametrize("header", ["Date;Time", "Date;Hour", "Datum;Uhrzeit"])
def test_date_and_time_in_two_columns(read, header):
    cells = [moment.strftime("%d/%m/%Y;%H:%M:%S") for moment in MOMENTS]
    np.testing.assert_array_equal(read(with_times(cells, header)).times, EPOCH_SECONDS)


@pytest.mark.parametrize(
    "numbers",
    [
        *((EPOCH_SECONDS * scale).astype(int) for scale in (1, 1e3, 1e6, 1e9)),
        (EPOCH_SECONDS / 86400 + 25569).round(10),
        EPOCH_SECONDS / 86400 + 719529,
    ],
    ids=["s", "ms", "us", "ns", "spreadsheet", "MATLAB"],
)
def test_dates_as_numbers(read, numbers):
    np.testing.assert_allclose(read(with_times(numbers)).times, EPOCH_SECONDS, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "cells", "step"),
    [
        ("time", ["23:59:59", "00:00:00", "00:00:01"], 1),
        ("time", ["59:59.5", "00:00.0", "00:00.5"], 0.5),
        ("time", ["14:30", "14:31", "14:32"], 60),
        ("time", ["23:59:59", "24:00:00", "24:00:01"], 1),
        ("time", ["0 days 23:59:59", "1 days 00:00:00", "1 day, 0:00:01"], 1),
        ("date", ["01.02.2024", "02.02.2024", "03.02.2024"], 86400),
        ("time", [45000.0, 45000.01, 45000.02], 0.01),
        ("Time (ms)", [0, 20, 40], 0.02),
        ("time_min", [0, 1, 2], 60),
        ("t [h]", ["0,5", "1", "1,5"], 1800),
        ("Timestamp", [5, 7, 9], 2),
    ],
)
def test_clocks_and_units(read, header, cells, step):
    sampled = on_grid(read(with_times(cells, header)))
    assert (sampled.sample_time, len(sampled.table)) == (step, 3)


def test_unit_in_the_units_row(read):
    assert read("time,u,y\nms,A,V\n0,1,2\n5,1,2\n").times.tolist() == [0, 0.005]


def test_time_column_by_name_or_not_at_all(read):
    assert read(with_times([4, 6], "Zeit"), time="zeit").times.tolist() == [4, 6]
    assert read(with_times([4, 6], "T")).times is None
    assert read(with_times([4, 6], "t"), ["t", "y"]).times is None
    assert read(with_times(["soon", "later"]), time="none").times is None


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2024-01-01 10:00", "soon"], "row 3, column 'time': 'soon' is not a time"),
        (["2024-01-01 10:00", "2024-02-30 10:00"], "row 3, .* is not a time"),
        (["2024-01-01 10:00", "10:01"], "row 3, .* is not a time like the others"),
        (["01/02/2024", "01/05/2024"], "row 2, .* could have the day or the month first"),
        (["13/01/2024", "01/14/2024"], "row 3, .* in another order"),
        (["10:00", "10:00", "10:01", "10:01"], "row 3 has the time of the row before.*too coarse"),
    ],
)
def test_refusal_names_the_cause(read, cells, cause):
    with pytest.raises(LpvstreamError, match=cause):
        on_grid(read(with_times(cells)))


def test_each_break_in_time_is_one_gap(read):
    times = np.r_[0:30, 31:60, 1e6 : 1e6 + 30, 5:30] / 10
    sampled = on_grid(read(with_times(times)))
    assert sampled.sample_time == 0.1
    assert np.flatnonzero(np.isnan(sampled.table[:, 0])).tolist() == [30, 60, 91]
    assert sampled.notes == (
        "time skips samples before row 32 and 1 more, so a gap",
        "time stands still or goes back before row 91, so a gap",
    )


@pytest.mark.parametrize("missing", [1, 100, 198])
def test_one_missing_sample_is_found_anywhere(read, missing):
    sampled = on_grid(read(with_times(np.delete(np.arange(200), missing))))
    assert np.flatnonzero(np.isnan(sampled.table[:, 0])).tolist() == [missing]


@pytest.mark.parametrize(
    ("step", "jitter", "decimals"),
    [(1 / 610.35, 0, 3), (0.0013, 0, 3), (0.1, 0.3, 6), (0.01, 0, 2), (1 / 3, 0, 2)],
)
def test_rounding_and_jitter_are_no_gaps(read, step, jitter, decimals):
    times = 1.7e9 + step * (np.arange(3000) + np.random.default_rng(1).uniform(-jitter, jitter, 3000))
    sampled = on_grid(read(with_times(times.round(decimals))))
    assert len(sampled.table) == 3000
    assert sampled.sample_time == pytest.approx(step, rel=5e-4)


def test_one_late_timestamp_is_no_gap(read):
    assert len(on_grid(read(with_times([*range(10), 10.7, *range(11, 20)]))).table) == 20
