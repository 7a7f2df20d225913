"""A scan of the few rows that can matter equals a scan of all rows."""

import itertools
import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import naive
import numpy as np
import polars as pl
import pytest
from cases import AWKWARD_KINDS, assert_same_scan, awkward
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.search.subsets import filtering, proposing, sifting


@contextmanager
def eager():
    """Filter however small the data, from so few rows that the certificate has to decide."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filtering, "_FEWEST_ROWS", 0)
        patch.setattr(filtering, "_WORTHWHILE", 1.0)
        patch.setattr(filtering, "_MOST_BY_MOVE", 4)
        patch.setattr(filtering, "_DEPTHS", {"f": (3, 2, 1), "cooks_d": (1, 1, 4)})
        patch.setattr("fastinfl.search.subsets.sifting._SPARE", 1)
        patch.setattr("fastinfl.design.memory.block_rows", lambda columns: 256)
        yield


@pytest.fixture
def only_filtered(monkeypatch):
    monkeypatch.delattr(proposing, "search_pool")


@pytest.mark.parametrize("kind", AWKWARD_KINDS)
@pytest.mark.parametrize("by", ["f", "cooks_d"])
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), top=st.sampled_from([1, 3, 25]))
def test_filtered_equals_exhaustive(kind, by, seed, size, top):
    n = 1500 if size < 3 and kind not in ("grid", "exact", "wild_x", "sentinel") else 110
    X, y, w = awkward(kind, seed, n)
    y[seed % n] = np.nan
    fit = fi.fit(X, y, w, missing="drop", intercept=seed % 5 > 0)
    exclude = fi.screen(fit, top=5)["row"][seed % 4 :: 3] if seed % 2 else None
    max_p = 0.01 if by == "f" and seed % 7 == 0 else None
    with eager():
        found = fi.scan(fit, size, by, top, exclude, max_p)
    expected = fi.scan(fit, size, by, top, exclude, max_p, method="exhaustive")
    assert_same_scan(found, expected)
    for name in (by, "p_bonferroni", "dfbeta"):
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("kind", ["plain", "heavy", "outlier", "sentinel"])
@pytest.mark.parametrize("by", ["f", "cooks_d"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), top=st.sampled_from([1, 10]))
def test_every_member_of_the_list_meets_a_need(kind, by, seed, size, top):
    """Sharper than equal lists, which the leading rows often give by luck."""
    fit = fi.fit(*awkward(kind, seed, 1500 if size < 3 else 200, k=1))
    members = fi.scan(fit, size, by, top, method="exhaustive")["rows"]
    real = filtering.Filter._needs

    def checked(self, shortlist, *args):
        needs = real(self, shortlist, *args)
        solutions = [one.case.solution for one in shortlist.bounds]
        meeting, _ = shortlist.sifter.meeting(solutions, needs)
        assert np.isin(
            np.setdiff1d(members, shortlist.sifter.barred), meeting.further[sifting.POSITION]
        ).all()
        return needs

    with eager(), mock.patch.object(filtering.Filter, "_needs", autospec=True) as spy:
        spy.side_effect = checked
        fi.scan(fit, size, by, top)
    assert spy.called


@pytest.mark.parametrize("kind", ["plain", "outlier"])
@pytest.mark.parametrize("by", ["f", "cooks_d"])
def test_filtered_equals_deleting_and_refitting(only_filtered, kind, by):
    X, y, w = awkward(kind, 6, 60, k=1)
    twins = naive.all_subsets(*naive.design(X, y, w), 2)
    best = sorted(twins, key=lambda rows: -twins[rows][by])[:3]
    with eager():
        found = fi.scan(fi.fit(X, y, w), 2, by, 3)
    assert_array_equal(found["rows"], best)
    assert_allclose(found[by], [twins[rows][by] for rows in best], rtol=1e-6)


def large(error, n=100_000):
    X, y, _ = naive.problem(1, n, 3)
    y[n // 3] += error
    return X, y


@pytest.mark.parametrize("error", [0, 3000, 1e9])
def test_large_fits_are_searched_in_part(monkeypatch, error):
    fit = fi.fit(*large(error))
    plan = list(itertools.product((2, 3), ("f", "cooks_d")))
    with monkeypatch.context() as patch:
        patch.setattr(filtering, "_FEWEST_ROWS", 10**9)
        expected = [fi.scan(fit, size, by) for size, by in plan]
    monkeypatch.delattr(proposing, "search_pool")
    for (size, by), whole in zip(plan, expected, strict=True):
        found = fi.scan(fit, size, by)
        assert_same_scan(found, whole)
        assert_allclose(found[by], whole[by], rtol=1e-6)


@pytest.mark.parametrize("by", ["f", "cooks_d"])
def test_files_and_dask_are_filtered_alike(only_filtered, tmp_path, by):
    arrays = pytest.importorskip("dask.array")
    X, y = large(1e9, 250_000)
    pl.DataFrame(X).with_columns(y=y, id=-np.arange(len(y))).write_parquet(tmp_path / "a.parquet")
    expected = fi.scan(fi.fit(X, y), 2, by)
    from_file = fi.scan(fi.fit_file(tmp_path / "a.parquet", "y", id="id"), 2, by)
    assert_same_scan(from_file, expected)
    assert f"-{len(y) // 3}" in repr(from_file)
    parts = arrays.from_array(X, (70_000, 3)), arrays.from_array(y, 70_000)
    assert_same_scan(fi.scan(fi.fit(*parts), 2, by), expected)


@pytest.mark.parametrize("by", ["f", "cooks_d"])
def test_copies_that_fill_the_list_set_its_threshold(only_filtered, by):
    X, y, _ = naive.problem(2, 200, 2)
    found = fi.scan(fi.fit(np.tile(X, (600, 1)), np.tile(y, 600)), 2, by, top=700)
    first = found["rows"][0, 0]
    copies = range(first, 120_000, 200)
    assert found["rows"].tolist() == [*map(list, itertools.combinations(copies, 2))][:700]


def test_memory_does_not_grow_with_the_rows():
    peaks = []
    for n in (300_000, 300_000, 1_500_000):  # the first run loads the kernels
        fit = fi.fit(*large(3000, n))
        tracemalloc.start()
        fi.scan(fit, 3, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("options", [{"by": "d_kept"}, {"by": "cooks_d", "size": 3, "top": 3000}])
def test_too_many_rows_are_refused_before_they_are_held(monkeypatch, options):
    for module in ("deletion.budget", "search.subsets.filtering"):
        monkeypatch.setattr(f"fastinfl.{module}.free_bytes", lambda: 10_000)
    with pytest.raises(fi.InputError, match=r"has to hold [\d,]+ rows.*are free"):
        fi.scan(fi.fit(*large(0)), **options)


def test_changed_data_are_noticed(only_filtered):
    X, y = large(0)
    fit = fi.fit(X, y)
    y[7] += 50
    with pytest.raises(fi.InputError, match="changed"):
        fi.scan(fit)


def test_only_a_scan_counts_reading_against_its_time_limit(monkeypatch):
    real, waited = sifting.RowSifter.leading, []
    monkeypatch.setattr(
        sifting.RowSifter, "leading", lambda *args: waited.append(1e4) or real(*args)
    )
    monkeypatch.setattr(
        "fastinfl.deletion.budget.time", SimpleNamespace(monotonic=lambda: sum(waited))
    )  # only that pass takes any time
    # or a bound would spare the report its search
    monkeypatch.setattr("fastinfl.reporting.influential.InfluenceSearch._bound", lambda _: np.inf)
    fit = fi.fit(*large(0))
    assert fi.report(fit, time_limit=10).complete
    assert waited
    with pytest.warns(fi.InfluenceWarning, match="time limit"):
        assert not fi.scan(fit, 3, "cooks_d", top=100, time_limit=10).complete
