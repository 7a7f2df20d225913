"""Frames of any Polars 1.x are read with no extra installed. Files need a newer one."""

from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import fastinfl as fi

X, Y = [1, 2, 3, 4, 5, 6], [1.0, 3, 2, 5, 4, 9]


@pytest.mark.parametrize("x", [X, [Decimal(x) for x in X], [date(2024, 1, x) for x in X]])
def test_numbers(x):
    fit = fi.fit(pl.DataFrame({"x": [*x, None]}), pl.Series([*Y, 0]), missing="drop")
    assert fi.influence(fit).to_polars()["cooks_d"][5] == pytest.approx(1.3895, abs=1e-4)


@pytest.mark.parametrize("kind", [pl.Int64, pl.String, pl.Categorical, pl.Enum(["2", "1"])])
def test_labels(kind):
    groups = pl.Series("g", list("111222")).cast(kind)
    assert fi.fit(np.array(X), Y, absorb=groups).coef == pytest.approx([1.25])
    assert fi.fit(pl.DataFrame({"x": X, "g": groups}), Y).coef[1] == pytest.approx(1.25)


def test_files_name_the_release_that_they_need(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(pl, "__version__", "1.30.0")
    pl.DataFrame({"x": X, "y": Y}).write_csv(tmp_path / "data.csv")
    with pytest.raises(ImportError, match=r"Polars 2\.0 or later, and 1\.30\.0 is installed"):
        fi.fit_file(tmp_path / "data.csv", "y")
