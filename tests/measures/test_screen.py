"""screen and write_influence against the table of all rows."""

import naive
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi

SMALL_IS_EXTREME = {"deleted_sigma", "andrews_pregibon", "outlier_p"}
TWIN = naive.rows(*naive.problem(1, 60, 3, weighted=True))


@pytest.fixture(scope="module")
def large():
    X, y, w = naive.problem(2, 130_000, 8, weighted=True)
    y[[5, 129_999]], w[70_000], y[99_999] = np.nan, 0, 999999999
    return fi.fit(X, y, w, missing="drop")


@pytest.mark.parametrize("by", sorted(TWIN.keys() - {"outlier_p_bonferroni"}))
def test_each_measure_by_its_own_sense_of_extreme(by):
    found = fi.screen(fi.fit(*naive.problem(1, 60, 3, weighted=True)), by, top=7)
    size = np.abs(TWIN[by] - (by == "covratio")).reshape(60, -1).max(axis=1)
    rows = np.argsort(size if by in SMALL_IS_EXTREME else -size)[:7]
    assert_array_equal(found["row"], rows)
    for name in found.columns[1:-1]:
        assert_allclose(found[name], TWIN[name][rows], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("rule", ["standard", "r"])
def test_many_blocks_and_the_counts(large, rule):
    rows, found = fi.influence(large), fi.screen(large, "dffits", 50, rule=rule)
    assert_array_equal(found["row"], np.argsort(-np.abs(rows["dffits"]), kind="stable")[:50])
    assert_array_equal(found["dfbetas"], rows["dfbetas"][found["row"]])
    flags = rows.flags(rule)
    counts = {name: flags[name].reshape(len(rows), -1).any(axis=1).sum() for name in flags.columns}
    assert found.counts == counts | {"outlier_p_bonferroni": 1}


def test_excluded_rows_stay_in_the_fit(large):
    plain = fi.screen(large, top=5)
    found = fi.screen(large, top=3, exclude=plain["row"][[0, 2]])
    assert_array_equal(found["cooks_d"], plain["cooks_d"][[1, 3, 4]])


@pytest.mark.parametrize("last", ["text", 10**40])
def test_labels_of_mixed_or_odd_types_are_written(tmp_path, last):
    X, y, _ = naive.problem(4, 140_000, 2)
    fi.write_influence(fi.fit(X, pd.Series(y, [*range(139_999), last])), tmp_path / "a.parquet")
    assert pl.read_parquet(tmp_path / "a.parquet")["label"][-2:].to_list() == ["139998", str(last)]
    hours = pd.to_timedelta(range(9), unit="h")
    fi.write_influence(fi.fit(X[:9], pd.Series(y[:9], hours)), tmp_path / "a.csv")
    assert pl.read_csv(tmp_path / "a.csv")["label"][1] == "PT1H"


def test_ties_labels_and_more_than_there_are(base):
    y = pd.Series([*base[1], *base[1], np.nan], list("abcdefghijklm"))
    found = fi.screen(fi.fit([*base[0], *base[0], 1], y, missing="drop"), top=99)
    assert (len(found), found.labels[:2].tolist()) == (12, ["f", "l"])


@pytest.mark.parametrize("name", ["all.parquet", "all.CSV"])
def test_every_row_is_written(large, tmp_path, name):
    fi.write_influence(large, tmp_path / name)
    saved = (pl.read_csv if name == "all.CSV" else pl.read_parquet)(tmp_path / name)
    assert_array_equal(saved["row"], np.arange(130_000))
    assert saved.drop("row").equals(fi.influence(large).to_polars())
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_labels_do_not_become_formulas(base, tmp_path):
    labels = ["=1+1", "@SUM(A1)", "-2+3", "+x", "-7", 'a,"b"']
    fit = fi.fit(base[0], pd.Series(base[1], labels))
    fi.write_influence(fit, tmp_path / "a.csv")
    fi.write_influence(fit, tmp_path / "a.parquet")
    assert pd.read_csv(tmp_path / "a.csv")["label"].tolist() == [
        *("'" + label for label in labels[:4]), *labels[4:]
    ]  # fmt: skip
    assert pd.read_parquet(tmp_path / "a.parquet")["label"].tolist() == labels


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file(base, tmp_path, monkeypatch, trouble):
    def fail(_):
        raise trouble

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(trouble):
        fi.write_influence(fi.fit(*base), tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_memory_map_and_data_that_change(tmp_path):
    X, y, _ = naive.problem(3, 500, 2)
    np.save(tmp_path / "X.npy", X)
    fit = fi.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    assert_array_equal(fi.screen(fit)["cooks_d"], fi.screen(fi.fit(X, y))["cooks_d"])
    with pytest.raises(fi.InputError, match="is the input"):
        fi.write_influence(fit, tmp_path / "X.npy")
    with pytest.raises(fi.InputError, match="format"):
        fi.write_influence(fit, tmp_path / "all.xlsx")
    y[3] += 5
    with pytest.raises(fi.InputError, match="changed"):
        fi.write_influence(fit, tmp_path / "all.csv")
    assert not (tmp_path / "all.csv").exists()
