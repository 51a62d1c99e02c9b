"""The shortcuts for long files give what the plain way gives."""

import numpy as np
import pytest

from lpvstream import LpvstreamError
from lpvstream_services.files import body, cells, delimited
from lpvstream_services.files.record import read_record

ODD_CELLS = ["", "NaN", "Bad", "1e400", "on", "(2)", "3 V", "about 5", "1.234", "1,234", "1,5", "1.5"]


def outcome(read, content):
    try:
        record = read(content)
    except LpvstreamError as error:
        return str(error)
    return record.table.tobytes(), record.rows.tolist(), record.notes


@pytest.mark.parametrize("seed", range(60))
def test_numbers_parsed_on_the_way_are_those_parsed_at_the_end(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    mark, unit = rng.choice([".", ","]), " V" * (seed % 5 == 0)
    whole, with_unit = rng.choice([0, 700, 1500], 2).tolist()
    u = [str(k) if k < whole else f"{k}{mark}25" for k in range(1500)]
    y = [f"-{k}{mark}5{unit * (k < with_unit)}" for k in range(1500)]
    for column in (u, y):
        column[rng.integers(600, 1500)] = rng.choice(ODD_CELLS)
    lines = ["time;u;y", *(f"{k};{a};{b}" for k, (a, b) in enumerate(zip(u, y, strict=True)))]
    content = "\n".join(lines + ["Total;1;2"] * (seed % 2))
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", int(rng.integers(100, 3000)))
    early = outcome(read, content)
    monkeypatch.setattr(body, "Cells", lambda tail, **_: cells.Cells(tail, as_numbers=False))
    assert early == outcome(read, content)


def test_the_text_of_bare_numbers_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 5000)
    (path := tmp_path / "run.csv").write_text("u,y\n" + "".join(f"{k}.5,{k}.25\n" for k in range(20_000)))
    with path.open("rb") as file:
        u, _ = delimited.read(file, body.Request(("u", "y"))).columns
    assert len(u.unparsed[0]) < 1500
    np.testing.assert_array_equal(read_record(path, ["u"]).table[:, 0], np.arange(20_000) + 0.5)
