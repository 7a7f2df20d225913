"""Absorbed effects on Dask, against the same fit from memory and against dummies."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import naive
import naive_scoring
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from naive_instruments import TwoStages
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.estimators.dummy_models import plain_model
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of
from fastinfl.model.effects import Demeaning, Numbering
from fastinfl.outlier_detection import many_levels

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MEASURES = ["leverage", "studentized_external", "partial_cooks_d", "dfbetas"]


def lazy(values, rows):
    if isinstance(values, list | tuple):
        return type(values)(lazy(part, rows) for part in values)
    return da.from_array(values, rows) if isinstance(values, np.ndarray) else values


def both(rows, *arguments, **options):
    """The fit on Dask, in partitions of so many rows, and that from memory."""
    spread = {name: lazy(value, rows) for name, value in options.items()}
    return fi.fit(*lazy(arguments, rows), **spread), fi.fit(*arguments, **options)


def assert_same(fit, memory):
    """Return the measures."""
    assert (fit.n, fit.df_resid, fit.absorbed) == (memory.n, memory.df_resid, memory.absorbed)
    assert model_of(fit).pinned == model_of(memory).pinned
    assert_allclose([fit.coef, fit.stderr], [memory.coef, memory.stderr], rtol=1e-7)
    rows, expected = fi.influence(fit, MEASURES), fi.influence(memory, MEASURES)
    assert all(isinstance(rows[name], da.Array) for name in MEASURES)
    (found,) = dask.compute({name: rows[name] for name in [*MEASURES, "status"]})
    assert_array_equal(found["status"], expected["status"])
    for name in MEASURES:
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9)
    return found


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([[12], [12, 4], [3, 15], [9, 4, 3]]),
    st.booleans(),
    st.sampled_from(["classical", "HC3", "CR1"]),
)
def test_least_squares_is_that_with_dummies(seed, levels, weighted, vcov):
    X, y, w, factors = naive.panel(seed, 70, 2, levels, weighted)
    y[[0, 40]] = np.nan
    if weighted:
        w[50] = 0.0
    cluster = factors[0] // (1 + seed % 2) if vcov == "CR1" else None
    options = {"absorb": factors, "vcov": vcov, "cluster": cluster, "missing": "drop"}
    fit, memory = both(30, X, y, w, **options)
    found, gone = assert_same(fit, memory), [0, 40, 50][: 2 + weighted]
    twin = naive.panel_test(X, y, w, factors, 0, vcov, cluster, gone)
    assert_allclose([fit.coef[0], fit.p_values[0]], twin, rtol=1e-6)

    used = np.delete(np.arange(70), gone)
    free = np.flatnonzero(found["status"][used] == "ok")[::9]
    dummies = naive.with_dummies(X[used], [factor[used] for factor in factors])
    twin = naive.rows(dummies, y[used], w[used] if weighted else None, False, free, named=2)
    for name in MEASURES[:3]:
        assert_allclose(found[name][used[free]], twin[name], rtol=1e-6)


def test_a_cell_that_alone_links_two_sets_pins_its_row_only_if_it_has_no_other():
    firm = np.r_[np.repeat(range(6), 6), 1, 3, 3]
    year = np.r_[np.tile([0, 1], 18) + np.repeat([0, 2, 4], 12), 2, 4, 4]
    X, y, w = naive.problem(0, 39, 1, weighted=True)
    found = assert_same(*both(19, X, y, w, absorb=[firm, year]))
    assert_array_equal(np.flatnonzero(found["status"] == "leverage_one"), [36])


@pytest.mark.parametrize("vcov", ["CR1", "CR2", "CR3", "two ways"])
def test_clusters_that_hold_a_factor_within_each_partition_alone(vcov):
    X, y, w, factors = naive.panel(1, 90, 2, [10, 4], weighted=True)
    cluster = factors[0] + 10 * (np.arange(90) // 45)
    options = {"cluster": cluster, "vcov": vcov}
    options = {"cluster": [cluster, factors[1]]} if vcov == "two ways" else options
    assert_same(*both(45, X, y, w, absorb=factors, **options))


def test_frames_with_text_missing_labels_and_an_interaction():
    X, y, _, (firm, year, sex) = naive.panel(2, 120, 1, [9, 4, 2])
    data = pd.DataFrame({"x": X[:, 0], "y": y, "year": year, "sex": pd.Categorical(sex)})
    data = data.assign(firm=[f"f{i}" for i in firm], kind=np.tile(list("abc"), 40))
    data.loc[:39, "firm"] = None  # all of the first partition

    def fit(d, missing="drop"):
        absorb = [d.firm, (d.year, d.sex)]
        return fi.fit(d[["x", "kind"]], d.y, absorb=absorb, missing=missing, intercept=False)

    spread = dd.from_pandas(data, npartitions=3)
    assert_same(fit(spread), fit(data))
    with pytest.raises(fi.InputError, match="of the factor 'firm' has a missing value"):
        fit(spread, "raise")
    with pytest.raises(fi.InputError, match="absorb has 119"):
        fi.fit(spread.x, spread.y, absorb=firm[1:])
    with pytest.raises(fi.InputError, match="No row is usable"):
        fi.fit(spread.x, spread.y, absorb=[np.full(120, np.nan), year], missing="drop")


def test_instruments():
    Z, y, w, factors = naive.panel(3, 80, 3, [8, 3], weighted=True)
    x = Z[:, :1] + Z[:, 1:2] + Z[:, 2:] / 2
    fit, memory = both(30, x, y, w, absorb=factors, endogenous=[0], instruments=Z[:, :2])
    found = assert_same(fit, memory)
    twin = TwoStages(naive.with_dummies(x, factors), naive.with_dummies(Z[:, :2], factors), y, w)
    assert_allclose(fit.coef, twin.coef[:1])
    assert_allclose(found["dfbetas"][5], twin.row(5)["dfbetas"][:1])


@pytest.mark.parametrize(
    ("family", "link", "count"), [("poisson", "log", 2), ("binomial", "logit", 1)]
)
def test_a_glm_drops_levels_that_do_not_vary(family, link, count):
    rng = np.random.default_rng(4)
    x, offset, w = *rng.normal(size=(2, 120)) / 2, rng.integers(1, 4, 120) * 1.0
    factors = [np.arange(120) % 8, np.arange(120) % 3][:count]
    y = np.minimum(rng.poisson(np.exp(x + offset)), 1.0 if link == "logit" else 99.0)
    y[factors[0] == 2], y[7] = 0, np.nan
    fit, memory = both(60, x, y, w, absorb=factors, family=family, offset=offset, missing="drop")
    status = assert_same(fit, memory)["status"]
    assert_array_equal(status == "no_variation", factors[0] == 2)
    used = status == "ok"
    A = naive.with_dummies(x[used, None], [factor[used] for factor in factors])
    coef, errors, _ = naive_scoring.fit(A, y[used], family, link, w[used], offset[used])
    assert_allclose([fit.coef[0], fit.stderr[0]], [coef[0], errors[0]], rtol=1e-6)


def test_singletons_go_in_turn():
    firm, year = np.arange(60) % 5, np.arange(60) % 4
    firm[[3, 25, 50, 51, 52]], year[[3, 25, 50, 51, 52]] = [7, 8, 8, 9, 9], [6, 6, 0, 1, 1]
    X, y, _ = naive.problem(5, 60, 2)
    fit, memory = both(20, X, y, absorb=[firm, year], cluster=firm, singletons="drop")
    assert_array_equal(np.flatnonzero(assert_same(fit, memory)["status"] != "ok"), [3, 25, 50])
    twin = naive.panel_test(X, y, None, [firm, year], 0, "CR1", firm, [3, 25, 50])
    assert_allclose([fit.coef[0], fit.p_values[0]], twin)


def test_more_possible_cells_than_an_integer_counts():
    X, y, _, factors = naive.panel(6, 80, 1, [5, 3, 2, 2, 2])
    wide = [pd.Series(pd.Categorical(factor * 256, range(7000))) for factor in factors]
    fit = fi.fit(lazy(X, 40), y, absorb=wide)
    assert model_of(fit).effects.census.keys.dtype.kind == "S"
    assert_same(fit, fi.fit(X, y, absorb=factors))


def test_effects_are_padded_for_the_processor_that_gets_them():
    numbering = Numbering(["absorb0"], ["firm"], np.array([0, 2]))
    there = pickle.loads(pickle.dumps(Demeaning(numbering, np.ones(1), np.ones((2, 1)))))
    assert len(there.centre) == there.values.shape[1] > 1
    assert there.centre.sum() == 1


def weighing(arrived):
    """Dask's threads, noting the bytes that each computation hands back."""

    def get(*arguments, **keywords):
        results = dask.threaded.get(*arguments, **keywords)
        arrived.append(len(pickle.dumps(results)))
        return results

    return dask.config.set(scheduler=get)


def test_the_regression_with_dummies_is_formed_on_the_workers():
    X, y, w, factors = naive.panel(8, 5000, 2, [10, 3], weighted=True)
    y[[9, 4000]] = np.nan, 50
    fit, memory = both(2500, X, y, w, absorb=factors, missing="drop")
    with weighing(arrived := []):
        plain = plain_model(model_of(fi.refit(fit, [2600])), Executor())
    assert sum(arrived) < y.nbytes / 2
    assert_allclose(plain.coef[:2], fi.refit(memory, [2600]).coef)
    assert_array_equal(fi.scan(fit, top=3)["rows"], fi.scan(memory, top=3)["rows"])


def test_outliers_among_many_levels_from_the_furthest_rows_alone(monkeypatch):
    monkeypatch.setattr(many_levels, "MOST_HELD", 100)
    monkeypatch.delattr(many_levels, "_all_errors")
    rng, firm, year = np.random.default_rng(9), np.arange(4000) // 10, np.arange(4000) % 7
    x, y = rng.normal(size=(2, 4000))
    planted = [20, 21, 22, *range(100, 4000, 400)]  # more than single tests would find
    y += x + 5 * rng.normal(size=400)[firm] + 12 * np.isin(np.arange(4000), planted)
    fit = fi.fit(*lazy((x, y), 2000), absorb=[firm, year])
    assert_array_equal(np.sort(fi.outliers(fit).rows), planted)
