"""The layouts of historians, cyclers and instruments each give the samples of the plain table."""

from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from lpvstream import LpvstreamError
from lpvstream._internal.records import on_grid
from lpvstream_services.files import limits

N, STEP = 600, 20
_rng = np.random.default_rng(3)
U = np.repeat(_rng.uniform(-2, 2, N), _rng.integers(1, 9, N))[:N].round(3)
Y = np.cumsum(_rng.normal(0, 0.1, N)).round(4)
ROWS = list(zip(range(N), U, Y, strict=True))
MOVES = [row for row in ROWS if row[0] == 0 or U[row[0] - 1] != row[1]]
PAIRS = [(k, tag, value) for k, u, y in ROWS for tag, value in (("u", u), ("y", y))]
BY_TAG = sorted(PAIRS, key=lambda pair: pair[1])


def at(k, form="%Y-%m-%d %H:%M:%S", start=datetime(2025, 5, 6, 22)):
    return (start + timedelta(seconds=STEP * k)).strftime(form)


def lines(head, row, rows=ROWS):
    return "\n".join([head, *(row(*cells) for cells in rows)]).lstrip("\n") + "\n"


def timed(name, stamp):
    return lines(f"{name},u,y", lambda k, u, y: f"{stamp(k)},{u},{y}")


def duration(k):
    return f"{k * STEP // 86400}d {k * STEP // 3600:02}:{k * STEP // 60 % 60:02}:{k * STEP % 60}"


LAYOUTS = {
    "Arbin": lines(
        "Data_Point,Step_Time(s),Test_Time(s),Date_Time,u,y",
        lambda k, u, y: f"{k},{k % 40 * STEP},{k * STEP},{at(k, '%m/%d/%Y %H:%M')},{u},{y}",
    ),
    "Maccor": lines(
        "Today's Date\t05/06/2025\nRec#\tCyc#\tTestTime\tStepTime\tu\ty",
        lambda k, u, y: f"{k}\t0\t  {duration(k)}\t  {duration(k % 50)}\t{u}\t{y}",
    ),
    "times between the channels": lines(
        "Test (Sec),u,Step (Sec),y", lambda k, u, y: f"{k * STEP},{u},{k % 40 * STEP},{y}"
    ),
    "step time first": lines("Time,u,y,Total Time", lambda k, u, y: f"{k % 9 * STEP},{u},{y},{k * STEP}"),
    "a time that is a measurement": lines(
        "Residence time (min),u,y,Elapsed", lambda k, u, y: f"{5 + y},{u},{y},{k * STEP}"
    ),
    "step time and a date in minutes": lines(
        "Step,System Time,Relative Time(Sec),u,y\nStep 1: rest,,,,",
        lambda k, u, y: f"{k // 70},{at(k, '%F %H:%M')},{(k % 70 + 1) * STEP},{u},{y}",
    ),
    "more cells than names": lines("time,u,y", lambda k, u, y: f"{k * STEP},{u},{y},0,,0.5"),
    "R's row numbers": lines('"time","u","y"', lambda k, u, y: f'"{k + 1}",{k * STEP},{u},{y}'),
    "milliseconds apart": lines(";Date,Time,Millitm,u,y", lambda k, u, y: f"{at(k, '%x,%X')},250,{u},{y}"),
    "tags with tabs": lines("tag\ttime\tvalue", lambda k, tag, value: f"{tag}\t{at(k)}\t{value}", PAIRS),
    "a tag in capitals once": lines(
        "tag,time,value", lambda k, tag, value: f"{tag.upper() if k == 9 else tag} ,{at(k)},{value}", PAIRS
    ),
    "hours": timed("~Time[h]", lambda k: f"{k * STEP / 3600:.9f}"),
    "BioLogic": timed("time/s", lambda k: f"{k * STEP:.6E}"),
    "Ignition's stamp": timed("t_stamp", lambda k: 1746568800000 + 1000 * STEP * k),
    "unnamed dates": timed("", lambda k: at(k, "%d-%b-%y %H:%M:%S")),
    "dd mm yyyy": timed("Zeit", lambda k: at(k, "%d %m %Y %H:%M:%S")),
    "weekday": timed("when", lambda k: at(k, "%a %d/%m/%Y %H:%M:%S")),
    "ISO duration": timed("time", lambda k: f"PT{k * STEP // 60}M{k * STEP % 60}S"),
    "hours, minutes and seconds": timed("time", lambda k: f"{k // 180}h {k // 3 % 60}m {k % 3 * STEP}s"),
    ".NET duration": timed("time", lambda k: at(k, "%d.%H:%M:%S").lstrip("0")),
    "date after the time": timed("Time,Day", lambda k: at(k, "%H:%M:%S,%d.%m.%Y")),
    "seconds in the units row": lines("X,u,y\nSecond,Volt,Volt", lambda k, u, y: f"{k * STEP},{u},{y}"),
    "increment in the units row": lines(
        "X,u,y,Start,Increment,\nSequence,Volt,Volt,-1.2e+03,2.0e+01", lambda k, u, y: f"{k},{u},{y},"
    ),
    "LabVIEW with no X column": lines(
        "LabVIEW Measurement\t\nDate\t2025/05/06\nTime\t22:00:00,5\nDelta_X\t20,000000\t20,000000\t\n"
        "***End_of_Header***\t\t\t\nX_Value\tu\ty\tComment",
        lambda k, u, y: f"\t{u}\t{y}".replace(".", ","),
    ),
    "rate above the header": lines("# Sample rate: 0.05 Hz\nu,y", lambda k, u, y: f"{u},{y}"),
    "interval above the header": lines("Sample Interval (ms);20000\nu;y", lambda k, u, y: f"{u};{y}"),
    "PI": lines(
        "Tag,Timestamp,Value,Status",
        lambda k, tag, v: f"\\\\SRV\\{tag},{at(k, '%d-%b-%y %H:%M:%S')},{v},Good",
        BY_TAG,
    ),
    "tags with no header": lines("", lambda k, tag, value: f"{tag},{at(k)},{value}", BY_TAG),
    "tags, newest first": lines(
        "time;name;PV", lambda k, tag, v: f"{at(k)};{tag};{v}".replace(".", ","), PAIRS[::-1]
    ),
    "tags far down": lines(
        "tag,time,value", lambda k, tag, v: f"{tag},{at(k)},{v}", [(k, "a", y) for k, _, y in ROWS] + BY_TAG
    ),
    "Ignition": lines(
        "tagpath,intvalue,floatvalue,stringvalue,datevalue,dataintegrity,t_stamp",
        lambda k, tag, value: (
            f"[default]rig/{tag},NULL,{value},NULL,NULL,192,{1746568800000 + 1000 * STEP * k}"
        ),
        PAIRS,
    ),
    "InfluxDB": lines(
        "#group,false,false,true,true,false,false,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        "#default,_result,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement",
        lambda k, tag, v: (
            f",,{int(tag == 'y')},{at(0, '%FT%TZ')},{at(N, '%FT%TZ')},{at(k, '%FT%TZ')},{v},value,{tag}"
        ),
        BY_TAG,
    ),
    "Home Assistant": lines(
        "entity_id,state,last_changed",
        lambda k, tag, value: f"sensor.{tag},{value},{at(k, '%FT%T')}.{k * 7 % 90:03}Z",
        [(k, "u", u) for k, u, _ in MOVES] + BY_TAG[N:],
    ),
    "alternate rows": lines("time,u,y", lambda k, u, y: f"{at(k)}.020,{u},\n{at(k)}.010,,{y}"),
    "input on change": lines("time,u,y", lambda k, u, y: f"{at(k)},{u if (k, u, y) in MOVES else ''},{y}"),
    "rows of other tags": lines("time,u,y,z", lambda k, u, y: f"{at(k)},{u},{y},\n{at(k + 0.25)},,,1.5"),
    "a time per tag": lines(
        "Timestamp,u,Timestamp.1,y",
        lambda k, u, y: (f"{at(MOVES[k][0])},{MOVES[k][1]}" if k < len(MOVES) else ",") + f",{at(k)},{y}",
    ),
    "a time after each tag": lines(
        "u,u time,y,y time", lambda k, u, y: f"{u},{k * STEP},{Y[N - 1 - k]},{(N - 1 - k) * STEP}"
    ),
    "a time per scope channel": lines(
        "X(u),u,X(y),y\nSecond,Volt,Second,Volt",
        lambda k, u, y: f"{k * STEP},{u},{(N - 1 - k) * STEP},{Y[N - 1 - k]}",
    ),
    "names over their times": lines("u,,y,", lambda k, u, y: f"{at(k)},{u},{at(N - 1 - k)},{Y[N - 1 - k]}"),
}


def assert_plain(record, outputs=("y",)):
    sampled = on_grid(record, outputs)
    assert sampled.sample_time == pytest.approx(STEP, rel=1e-4)
    np.testing.assert_allclose(sampled.table, np.column_stack([U, Y]), atol=0.01)


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_gives_the_samples_of_the_plain_table(read, content):
    assert_plain(read(content))


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("title", ["", "Rig B, run 7\nGain,2"])
def test_no_header(read, separator, title):
    content = lines(title, lambda k, u, y: separator.join(map(str, (k * STEP, u, y))))
    content = content.replace(".", "," if separator == ";" else ".")
    assert_plain(read(content, ["2", "column3"], time="1"), ["column3"])
    assert "rises steadily" in read(content, ["2", "3"]).notes[-1]
    with pytest.raises(LpvstreamError, match=r"by number|no column 'u'"):
        read(content)


@pytest.mark.parametrize("layout", ["tags with tabs", "PI", "InfluxDB", "tags with no header"])
def test_one_tag_alone(read, layout):
    assert read(LAYOUTS[layout], ["y"]).table[:, 0].tolist() == Y.tolist()


def test_tags_that_are_numbers(read):
    content = lines("tagid,floatvalue,t_stamp", lambda k, tag, v: f"{2 + (tag == 'y')},{v},{k * STEP}", PAIRS)
    assert_plain(read(content, ["2", "3"]), ["3"])


def test_wrong_tag_is_refused_with_the_tags(read):
    with pytest.raises(LpvstreamError, match=r"no tag 'yy'.*The tags are: .*u"):
        read(LAYOUTS["Home Assistant"], ["u", "yy"])


@pytest.mark.parametrize(
    ("value", "status"),
    [
        ("Calc Failed", "Good"),
        ("[-11059] No Good Data", "Good"),
        ("unavailable", ""),
        ("0", "Bad"),
        ("0", "0"),
    ],
)
@pytest.mark.parametrize("tag", "uy")
def test_a_bad_value_is_a_gap_until_the_next_good_one(read, tag, value, status):
    start, end = next((a[0], b[0]) for a, b in pairwise(MOVES[20:]) if b[0] - a[0] > 3)
    pairs = [(k, "u", u) for k, u, _ in MOVES] + BY_TAG[N:]
    content = lines(
        "tag,time,value,quality",
        lambda k, t, v: f"{t},{at(k)},{value},{status}" if (k, t) == (start, tag) else f"{t},{at(k)},{v},192",
        pairs,
    )
    sampled = on_grid(read(content), ["y"])
    expected = np.delete(np.column_stack([U, Y]), range(start + 1, end if tag == "u" else 0), axis=0)
    expected[start] = np.nan
    np.testing.assert_array_equal(sampled.table, expected)


TWO = [(name, k, u + shift, y + shift) for k, u, y in ROWS for name, shift in (("A", 0), ("B", 3))]
PLANTS = {
    "in turn": lines("unit,time,u,y", lambda n, k, u, y: f"{n},{at(k)},{u},{y}", TWO),
    "one after the other": lines("unit,time,u,y", lambda n, k, u, y: f"{n},{at(k)},{u},{y}", sorted(TWO)),
    "staggered": lines("unit,time,u,y", lambda n, k, u, y: f"{n},{at(k + (n == 'B') / 2)},{u},{y}", TWO),
    "numbered": lines("time,u,y,unit", lambda n, k, u, y: f"{k * STEP},{u},{y},{ord(n) - 64}", TWO),
    "as tags": lines("time,unit,tag,value", lambda n, k, u, y: f"{at(k)},{n},u,{u}\n{at(k)},{n},y,{y}", TWO),
}


@pytest.mark.parametrize("content", PLANTS.values(), ids=PLANTS)
def test_several_plants_are_named_and_one_can_be_picked(read, content):
    with pytest.raises(LpvstreamError, match=r"several plants.*'unit'.*--where unit=[A1]$") as refusal:
        read(content)
    assert_plain(read(content, where=[("unit", str(refusal.value)[-1])]))
    with pytest.raises(LpvstreamError, match="no row has 'C' in column 'unit'"):
        read(content, where=[("unit", "C")])


def test_several_plants_do_not_pass_for_one(read):
    with pytest.raises(LpvstreamError, match="several plants"):
        read(PLANTS["in turn"], time="none")
    with pytest.raises(LpvstreamError, match=r"several records\.$"):
        on_grid(read(lines("time,u,y", lambda n, k, u, y: f"{k},{u},{y}", TWO)), ["y"])


def test_cycles_and_modes_are_one_plant(read):
    content = lines("time,cycle,mode,u,y", lambda k, u, y: f"{k % 200},{k // 200},{'ab'[int(u > 0)]},{u},{y}")
    assert np.isnan(on_grid(read(content), ["y"]).table[:, 0]).sum() == 2


@pytest.mark.parametrize("words", [("C", "D"), ("CC_Chg", "CC_DChg"), ("CCCV Charge", "CC Discharge")])
def test_current_takes_its_sign_from_the_state(read, words):
    record = read(lines("Amps,y,State", lambda k, u, y: f"{abs(u)},{y},{words[int(u < 0)]}"), ["Amps", "y"])
    assert record.table[:, 0].tolist() == U.tolist()
    assert "'State'" in record.notes[0]
    signed = read(lines("Amps,y,State", lambda k, u, y: f"{u},{y},{words[int(u > 0)]}"), ["Amps", "y"])
    assert (signed.table[:, 0].tolist(), signed.notes) == (U.tolist(), ())


@pytest.mark.parametrize(
    ("channel", "name", "letters"),
    [
        ("power", "shift", "DE"),
        ("power", "shift", "CD"),
        ("current", "gear", "PRD"),
        ("current", "mode", "RD"),
    ],
)
def test_shifts_and_gears_are_no_signs(read, channel, name, letters):
    content = lines(f"{channel},y,{name}", lambda k, u, y: f"{abs(u)},{y},{letters[k // 100 % len(letters)]}")
    assert read(content, [channel, "y"]).table[:, 0].tolist() == np.abs(U).tolist()


def test_wincc_rows_that_are_not_valid_are_gaps(read):
    content = lines(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        lambda k, tag, value: (
            f'"{tag}";"{at(k, "%d/%m/%Y %T")}";{value};{int((k, tag) != (50, "y"))};'
            + f"{(45_783 + 22 / 24 + k * STEP / 86_400) * 1e6:.4f}"
        ).replace(".", ","),
        PAIRS,
    )
    sampled = on_grid(read(content), ["y"])
    assert sampled.sample_time == STEP
    np.testing.assert_array_equal(sampled.table[:, 1], np.where(np.arange(N) == 50, np.nan, Y))


def test_a_column_that_may_hold_the_sign_is_named(read):
    record = read(lines("u,y,Direction", lambda k, u, y: f"{abs(u)},{y},{'REV' if u < 0 else 'FWD'}"))
    assert "If column 'Direction' holds its sign" in record.notes[0]


ODD_ROWS = {
    "# note, 1, 2, 3, 4, 5": None,
    "": None,
    ",,,": None,
    "time,u,y,note": None,
    '{k},1.5,2,"a\nb"': (1.5, 2),
    "{k},1.5": (1.5, np.nan),
    "{k},Bad,2,": (np.nan, 2),
    "{k}, 1.234 ,2,x,": (1.234, 2),
}


@pytest.mark.parametrize(("length", "fraction"), [(1000, ""), (1000, ".25"), (200_000, ".25")])
def test_odd_rows_far_down(read, length, fraction):
    """Numbers come as text, as floats, or in a long file as both."""
    odd = dict(zip(length - 1 - np.random.default_rng(0).permutation(400), ODD_ROWS, strict=False))
    rows = (odd.get(k, f"{{k}},{{k}}{fraction},-{{k}},").format(k=k) for k in range(length))
    record = read("time,u,y,note\n" + "\n".join(rows) + "\nTotal,1,2,\n\0\0")
    expected = (ODD_ROWS[odd[k]] if k in odd else (float(f"{k}{fraction}"), -k) for k in range(length))
    np.testing.assert_array_equal(record.table, list(filter(None, expected)))


def test_limits_are_named(read, monkeypatch):
    with pytest.raises(LpvstreamError, match="among the first 500 rows"):
        read("".join(f"setting {i},{i}\n" for i in range(600)) + LAYOUTS["hours"])
    assert_plain(read("".join(f"setting {i},{i}\n" for i in range(499)) + LAYOUTS["hours"]))
    monkeypatch.setitem(limits.LIMITS, "bytes", 1000)
    with pytest.raises(LpvstreamError, match="1,000 bytes, which is the limit"):
        read(LAYOUTS["hours"])
