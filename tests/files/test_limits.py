"""Files past a limit are refused, and variables that are not needed are not loaded."""

import gzip
import io

import h5py
import numpy as np
import pytest
import xlsxwriter
from scipy.io import savemat

from lpvstream import LpvstreamError
from lpvstream_services.files import limits

U = np.arange(50.0)


def mat(**variables):
    savemat(file := io.BytesIO(), variables, do_compression=True)
    return file.getvalue()


def npz(**variables):
    np.savez_compressed(file := io.BytesIO(), **variables)
    return file.getvalue()


def hdf5_mat(**variables):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as store:
        for name, values in variables.items():
            store.create_dataset(name, data=[values], compression=1).attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
    return b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM" + file.getvalue()[128:]


@pytest.mark.parametrize("save", [mat, npz, hdf5_mat])
def test_only_needed_variables_are_loaded_and_counted(read, monkeypatch, save):
    content = save(u=U, y=-U, image=np.zeros(2_000_000))
    monkeypatch.setitem(limits.LIMITS, "bytes", 10**6)
    assert read(content).table[:, 1].tolist() == (-U).tolist()
    with pytest.raises(LpvstreamError, match=r"The columns are: 'u', 'y'\. It also has 'image'"):
        read(content, ["u", "y1"])
    with pytest.raises(LpvstreamError, match="1,000,000 bytes"):
        read(content, ["u", "image"])


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("20,000 columns", lambda: "u,y," + ",".join(f"c{k}" for k in range(100_000)) + "\n1,2\n"),
        ("2,000,000 characters", lambda: gzip.compress(b"," * 20_000_000, 1)),
        ("2,000,000 characters", lambda: b"u,y\n" + b"1.5,2\n" * 100_000 + b"," * 5_000_000),
    ],
)
def test_a_wide_file_is_refused(read, limit, content):
    with pytest.raises(LpvstreamError, match=f"more than {limit}"):
        read(content())


def test_a_sheet_with_a_stray_cell_in_its_far_corner_is_refused(read):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["u", "y"])
        sheet.write(1_048_575, 16_383, "x")
    with pytest.raises(LpvstreamError, match="limit"):
        read(file.getvalue())


def test_a_long_file_is_refused(read, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "rows", 1000)
    for content in ("u,y\n" + "1,2\n" * 1001, npz(u=np.zeros(1001), y=np.zeros(1001))):
        with pytest.raises(LpvstreamError, match="more than 1,000 rows"):
            read(content)
