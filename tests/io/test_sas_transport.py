"""A SAS transport file is fitted only if it holds one whole data set."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fastinfl as fi

X = np.arange(120.0)
TABLE = pd.DataFrame({"x": X, "y": 2 * X + np.sin(X), "z": np.cos(X)})  # 24 bytes a row
LIBRARY_HEADER = 240


def write(path, version, table=TABLE):
    pyreadstat.write_xport(table, path, file_format_version=version)
    return path.read_bytes()


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("rows", [117, 119, 120])
@pytest.mark.parametrize("width", [1, 200])
def test_a_whole_file_is_read(tmp_path, version, rows, width):
    write(tmp_path / "data.xpt", version, TABLE[:rows].assign(note="n" * width))
    assert fi.fit_file(tmp_path / "data.xpt", "y", "x").n == rows


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("start", [0, LIBRARY_HEADER])
def test_two_data_sets(tmp_path, version, start):
    path = tmp_path / "data.xpt"
    path.write_bytes(write(path, version) + write(path, version, TABLE[:20])[start:])
    with pytest.raises(fi.InputError, match="holds 2 data sets"):
        fi.fit_file(path, "y")


@pytest.mark.parametrize(
    ("version", "lost"), [(5, 1), (5, 24), (5, 80), (5, 1000), (8, 24), (8, 80), (8, 240)]
)
def test_a_file_cut_short(tmp_path, version, lost):
    path = tmp_path / "data.xpt"
    path.write_bytes(write(path, version)[:-lost])
    with pytest.raises(fi.InputError, match="cut short"):
        fi.fit_file(path, "y")
