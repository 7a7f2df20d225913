import _thread
import itertools
import math
import signal
import threading

import naive
import numpy as np
import pytest
from cases import AWKWARD_KINDS, assert_same_scan, awkward
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.model.solution import Solution

# The sign that makes each statistic's most extreme value its largest.
SIGNS = {
    "f": 1, "cooks_d": 1, "d_full": 1, "d_kept": 1,
    "p_full": -1, "p_kept": -1, "andrews_pregibon": -1, "coef": 1,
}  # fmt: skip


def options_for(by):
    return {"by": by} | ({"coef": "x1", "direction": "increase"} if by == "coef" else {})


@pytest.mark.parametrize("kind", ["plain", "heavy", "duplicates", "dummies", "grid", "outlier"])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 4))
def test_scans_equal_brute_force(kind, seed, size):
    X, y, w = awkward(kind, seed, 13)
    twins = naive.all_subsets(*naive.design(X, y, w), size)
    ranked = {rows: twin for rows, twin in twins.items() if twin}
    fit = fi.fit(X, y, w)
    for by in ("f", "cooks_d", "d_full", "d_kept", "andrews_pregibon", "coef"):
        values = {
            rows: fit.coef[1] - twin["dfbeta"][1] if by == "coef" else twin[by]
            for rows, twin in ranked.items()
        }
        best = sorted(values.values(), key=lambda value: -SIGNS[by] * value)[:7]
        for method in ("auto", "exhaustive"):
            found = fi.scan(fit, size, top=7, method=method, **options_for(by))
            assert (found.total, found.singular) == (len(twins), len(twins) - len(ranked))
            own = [values[tuple(rows)] for rows in found["rows"].tolist()]
            for expected in (best, own):  # where the rest fits exactly, the twin has noise for inf
                assert_allclose(found[by].clip(max=1e20), np.minimum(expected, 1e20), 1e-6, 1e-12)
        assert found.evaluated == found.total


@pytest.mark.parametrize("kind", AWKWARD_KINDS)
@pytest.mark.parametrize("by", SIGNS)
def test_scans_equal_ranking_every_subset(kind, by):
    for seed, (n, size) in enumerate([(45, 2), (16, 3), (12, 5)], len(by)):
        fit = fi.fit(*awkward(kind, seed, n))
        every = fi.scan(fit, size, top=None, **options_for(by))
        assert len(every) + every.singular == math.comb(n, size)
        for method in ("auto", "exhaustive"):
            found = fi.scan(fit, size, top=9, method=method, **options_for(by))
            assert_allclose(found[by], every[by][:9], rtol=1e-9)
            assert found.singular == every.singular


@pytest.mark.parametrize("kind", AWKWARD_KINDS)
@pytest.mark.parametrize("by", SIGNS)
def test_auto_equals_exhaustive_where_bounds_bite(kind, by):
    for seed, (n, size) in enumerate([(17_000, 2), (300, 3), (70, 4)], len(by)):
        fit = fi.fit(*awkward(kind, seed, n if kind != "grid" else n // 4))
        auto = fi.scan(fit, size, workers=3, **options_for(by))
        assert_same_scan(auto, fi.scan(fit, size, method="exhaustive", **options_for(by)))
        if kind == "plain" and size == 2:
            assert auto.evaluated < auto.total / 20


@pytest.mark.parametrize("by", ["f", "cooks_d", "d_kept", "coef"])
@pytest.mark.parametrize("kind", ["heavy", "outlier", "dummies"])
def test_stopping_resuming_and_refitting_lose_nothing(monkeypatch, kind, by):
    fit = fi.fit(*awkward(kind, 1, 90))
    expected = fi.scan(fit, 4, method="exhaustive", **options_for(by))
    for name in ("_FIRST_STEPS", "_STEPS", "_REFIT_WORK"):
        monkeypatch.setattr(f"fastinfl.search.branching.branching.{name}", 20_000)
    assert_same_scan(fi.scan(fit, 4, **options_for(by)), expected)
    pieces = fi.scan(fit, 4, method="exhaustive", **options_for(by))
    assert_same_scan(pieces, expected)
    assert pieces.evaluated == pieces.total


def one_outlier(seed, n, shift, k=3):
    X, y, _ = naive.problem(seed, n, k)
    y[seed] += shift
    return fi.fit(X, y)


@pytest.mark.parametrize("by", ["p_full", "p_kept"])
@pytest.mark.parametrize("kind", ["heavy", "outlier", "dummies", "duplicates"])
def test_narrowing_by_p_value_loses_nothing(monkeypatch, kind, by):
    fit = fi.fit(*awkward(kind, 2, 60))
    expected = fi.scan(fit, 4, by, method="exhaustive")
    for name, value in {"_FIRST_STEPS": 20_000, "_FIRST_ROWS": 8, "_BEAM_ROWS": 8}.items():
        monkeypatch.setattr(f"fastinfl.search.branching.branching.{name}", value)
    assert_same_scan(fi.scan(fit, 4, by), expected)


@pytest.mark.parametrize("by", ["p_full", "p_kept"])
@pytest.mark.parametrize("shift", [30, 3000])
def test_few_rows_suit_an_outlier(by, shift):
    fit = one_outlier(1, 600, shift)
    found = fi.scan(fit, 3, by)
    assert_same_scan(found, fi.scan(fit, 3, by, method="exhaustive"))
    assert found.evaluated < math.comb(599, 2)  # the triples that hold the outlier


@pytest.mark.parametrize("by", SIGNS)
@pytest.mark.parametrize("top", [1, 7, 60, 400])
def test_copies_count_toward_the_top(by, top):
    X, y, _ = naive.problem(top, 12, 2)
    copies = np.random.default_rng(top).permutation(np.repeat(np.arange(12), [1, 2, 3, 6] * 3))
    fit = fi.fit(X[copies], y[copies])
    options = options_for(by) | {"exclude": [0, 5]}
    every, found = (fi.scan(fit, 3, top=most, **options) for most in (None, top))
    assert_allclose(found[by], every[by][:top], rtol=1e-9)
    assert len(np.unique(found["rows"], axis=0)) == top


def test_subsets_with_a_wild_row_share_its_refit(monkeypatch):
    X, y, _ = naive.problem(5, 14, 2)
    X[3, 0], y[8] = 1e6, 1e4
    twins = naive.all_subsets(*naive.design(X, y), 4)
    fit, solved, like = fi.fit(X, y), [], Solution.like
    monkeypatch.setattr(Solution, "like", lambda *given: solved.append(1) or like(*given))
    found = fi.joint(fit, list(twins))
    assert 0 < len(solved) < 100  # 506 subsets hold a wild row
    for name in ("f", "cooks_d", "d_full", "d_kept", "andrews_pregibon", "covratio", "dfbeta"):
        assert_allclose(found[name], [twin[name] for twin in twins.values()], 1e-6, 1e-12)
    alone = [fi.joint(fit, rows) for rows in list(twins)[::25]]
    for name in ("p_full", "p_kept", "canonical_leverages"):
        assert_allclose(found[name][::25], [one[name][0] for one in alone], 1e-7, 1e-13)


def test_workers_change_nothing():
    fit = fi.fit(*awkward("heavy", 1, 3000, k=5))
    one, many = (fi.scan(fit, 3, "cooks_d", workers=workers) for workers in (1, 5))
    assert_same_scan(one, many)
    assert one.evaluated == many.evaluated
    assert_array_equal(one["p_kept"], many["p_kept"])


def test_the_largest_size():
    X, y, _ = naive.problem(3, 14, 2)
    twins = naive.all_subsets(*naive.design(X, y), 10)
    best = sorted(twins, key=lambda rows: -twins[rows]["f"])[:5]
    assert_array_equal(fi.scan(fi.fit(X, y), 10, top=5)["rows"], best)


def test_dropped_and_excluded_rows_stay_out():
    X, y, w = naive.problem(4, 15, 2, weighted=True)
    y[2], w[5] = np.nan, 0
    found = fi.scan(fi.fit(X, y, w, missing="drop"), 2, "cooks_d", top=None, exclude=[0, 2, 9])
    used = np.delete(np.arange(15), [2, 5])
    allowed = np.flatnonzero(~np.isin(used, [0, 9]))
    twins = naive.all_subsets(*naive.design(X[used], y[used], w[used]), 2, allowed)
    assert_array_equal(found["rows"], used[sorted(twins, key=lambda rows: -twins[rows]["cooks_d"])])
    assert found.total == 55


@pytest.mark.parametrize("by", ["f", "d_full", "d_kept", "p_full", "p_kept"])
@pytest.mark.parametrize("top", [None, 500])
def test_max_p_keeps_exactly_the_small_p_values(by, top):
    fit = fi.fit(*awkward("plain", 2, 30))
    every = fi.joint(fit, list(itertools.combinations(range(30), 3)))
    expected = every["rows"][every["p_" + by.split("_")[-1]] < 0.01]
    found = fi.scan(fit, 3, by, top, max_p=0.01)
    assert 0 < len(expected) < 500
    assert sorted(found["rows"].tolist()) == expected.tolist()


def test_the_nine_pairs_of_jensen_and_ramirez(reference):
    boq, table = reference("boq"), reference("jensen_ramirez_pairs").query("statistic == 'f'")
    fit = fi.fit(boq.drop(columns=["site", "manh"]), boq["manh"])
    found = fi.scan(fit, 2, "f", top=None, exclude=[22, 23])
    assert_array_equal(found["rows"][found["p_full_mean"] < 0.01] + 1, table[["site1", "site2"]])


def test_masked_pair(base):
    fit = fi.fit(np.r_[base[0], 20, 20], np.r_[base[1], 0, 0])
    assert_allclose(fi.influence(fit)["cooks_d"][6:], 0.068, atol=5e-4)
    assert_allclose(fi.scan(fit, 2, "cooks_d")["cooks_d"][:2], [76.065, 0.857], atol=5e-4)


def test_many_copies_tie_in_order_of_rows(base):
    fit = fi.fit(*(np.resize(column, 120_000) for column in base))
    found = fi.scan(fit, 3, "cooks_d", top=3)
    assert found["rows"].tolist() == [[5, 11, 17], [5, 11, 23], [5, 11, 29]]
    assert found.evaluated < 1000


def test_negated_response_ranks_alike(base):
    assert fi.scan(fi.fit(base[0], -base[1]), 1)["rows"][0] == 5


def test_exact_fit_ranks_nothing(base):
    with pytest.warns(fi.InfluenceWarning, match="exact"):
        assert len(fi.scan(fi.fit(base[0], 2 * base[0]))) == 0


@pytest.fixture(scope="module")
def large():
    return fi.fit(*naive.problem(6, 20_000, 3))


def test_time_limit_returns_the_best_so_far(large):
    with pytest.warns(fi.InfluenceWarning, match="time limit"):
        found = fi.scan(large, 5, method="exhaustive", time_limit=0.05)
    assert (found.complete, len(found), found.total) == (False, 20, math.comb(20_000, 5))
    assert "INCOMPLETE" in repr(found)


def test_interrupt_stops_the_threads(large, request):
    # A shell's background jobs start with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    fi.scan(large, 2)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        fi.scan(large, 5, method="exhaustive", time_limit=60)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fastinfl")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 4, "method": "exhaustive"}, r"6\.66e\+15 subsets.*time_limit"),
        ({"top": None}, "199,990,000 subsets.*smaller top"),
        ({"top": None, "max_p": 0.5}, "over 10,000,000 of the 199,990,000"),
        ({"size": 0}, "size"), ({"size": 2.5}, "size"), ({"size": 19_996}, "1 to 19,995"),
        ({"by": "cook"}, "cooks_d"), ({"top": 0}, "top"), ({"exclude": [20_000]}, "exclude"),
        ({"by": "cooks_d", "max_p": 0.1}, "no p-value"), ({"by": "coef"}, "needs the name"),
        ({"coef": "x1"}, 'by="coef"'), ({"time_limit": -1}, "time_limit"),
        ({"client": 3}, "Client"),
    ],
)  # fmt: skip
def test_refusals(large, options, message):
    with pytest.raises(fi.InputError, match=message):
        fi.scan(large, **options)


@pytest.mark.parametrize("size", [500, 5000])
@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"absorb": np.arange(10**5) % 5}])
def test_a_size_that_no_memory_holds_is_refused(size, options):
    rng = np.random.default_rng(0)
    fit = fi.fit(rng.normal(size=10**5), rng.poisson(3, 10**5), **options)
    with pytest.raises(fi.InputError, match="beyond any scan"):
        fi.scan(fit, size)
