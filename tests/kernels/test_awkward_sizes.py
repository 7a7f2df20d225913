"""Every kernel against its twin, at the edges of registers, panels and tiles.

CI runs this file once more under NUMBA_BOUNDSCHECK=1, where an overrun raises IndexError.
"""

import itertools
import warnings

import naive
import naive_scoring
import numpy as np
import pandas as pd
import pytest
from naive_instruments import TwoStages
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastinfl as fi
from fastinfl.deletion.rows import Rows
from fastinfl.estimators.glm.family import choose_family, negative_binomial
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of
from fastinfl.kernels import bounds, level_graph
from fastinfl.kernels.factor import fold_groups
from fastinfl.kernels.levels import subtract_medians
from fastinfl.kernels.partners import top_partners
from fastinfl.kernels.reweighting import reduce_working_rows, working_rows
from fastinfl.kernels.shortfall import root_shortfalls_from
from fastinfl.kernels.tiles import aligned
from fastinfl.search.branching.subproblem import Objective, build_subproblem

# A register holds 4 or 8 rows, a panel 16 or 32, and a tile 256.
ROWS = [7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 65, 255, 256, 257, 511, 513]
PREDICTORS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 15, 16, 17]
LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "every other row": lambda X: np.repeat(X, 2, axis=0)[::2],
    "every other column": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "part of F": lambda X: np.asfortranarray(np.vstack([X, X[:3]]))[: len(X)],
    "rows backward": lambda X: X[::-1].copy()[::-1],
    "columns backward": lambda X: np.asfortranarray(X[:, ::-1])[:, ::-1],
}


def assert_rows(fit, X, y, w, intercept=True):
    which = [0, len(y) // 2, len(y) - 1]
    twin = naive.rows(X, y, w, intercept, which)
    found = fi.influence(fit, list(twin))
    for name, values in twin.items():
        assert_allclose(found[name][which], values, rtol=1e-6, atol=1e-8, err_msg=name)


def assert_subset(table, i, A, b, rows):
    twin = naive.subset(A, b, rows)
    most = min(len(rows), A.shape[1])
    leverages = twin.pop("canonical_leverages")[:most]
    assert_allclose(table["canonical_leverages"][i, :most], leverages, atol=1e-9)
    for name, value in twin.items():
        assert_allclose(table[name][i], value, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("n", ROWS)
def test_rows(n):
    for k in (k for k in PREDICTORS if k + 4 < n):
        for weighted in (False, True):
            X, y, w = naive.problem(n + k, n, k, weighted)
            intercept = (n + k + weighted) % 3 > 0
            twin = naive.rows(X, y, w, intercept, [0, n - 1])
            for layout, arrange in LAYOUTS.items():
                found = fi.influence(fi.fit(arrange(X), y, w, intercept), list(twin))
                for name, values in twin.items():
                    close = np.allclose(found[name][[0, -1]], values, rtol=1e-6, atol=1e-8)
                    assert close, (k, weighted, layout, name)


@pytest.mark.parametrize("k", PREDICTORS)
def test_rows_enough_for_cross_products(k):
    n = 2_304 + k % 3 - 1
    X, y, w = naive.problem(k, n, k, weighted=k % 2)
    coef = naive.solve(*naive.design(X, y, w))[0]
    for layout, arrange in LAYOUTS.items():
        assert_allclose(fi.fit(arrange(X), y, w).coef, coef, rtol=1e-9, err_msg=layout)


@pytest.mark.parametrize(("n", "k"), [(65_537, 7), (40_959, 14), (4_097, 33)])
@pytest.mark.parametrize("collinear", [False, True])
def test_many_blocks_and_streamed_output(n, k, collinear):
    X, y, w = naive.problem(n, n, k, weighted=collinear)
    if collinear:
        X[:, 1] = X[:, 0] + 3e-3 * X[:, 1]
    assert_rows(fi.fit(X, y, w), X, y, w)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n", [17, 256, 257])
def test_a_missing_last_value_and_an_aliased_column(n, layout):
    X, y, w = naive.problem(n, n, 4, weighted=True)
    wider = np.column_stack([X[:, :2], X[:, 1], X[:, 2:]])
    wider[-1, -1] = np.nan
    with pytest.warns(fi.InfluenceWarning):
        fit = fi.fit(LAYOUTS[layout](wider), y, w, missing="drop")
    found = fi.influence(fit)["cooks_d"]
    twin = naive.rows(X[:-1], y[:-1], w[:-1], which=[0, n - 2])
    assert_allclose(found[[0, -2, -1]], [*twin["cooks_d"], np.nan], rtol=1e-7)


@pytest.mark.parametrize("n", [9, 32, 257])
def test_a_last_row_that_is_refitted(n):
    X, y, _ = naive.problem(n, n, 3)
    y[-1] = 1e8
    found = fi.influence(fi.fit(X, y), ["deleted_sigma", "dfbetas"])
    twin = naive.rows(X, y, which=[n - 1])
    for name in ("deleted_sigma", "dfbetas"):
        assert_allclose(found[name][-1:], twin[name], rtol=1e-6)


@pytest.mark.parametrize(("n", "k"), [(9, 1), (17, 3), (33, 4), (255, 7), (257, 8)])
def test_screen(n, k):
    X, y, w = naive.problem(n, n, k, weighted=True)
    fit = fi.fit(X, y, w)
    found, flags = fi.screen(fit, top=3), fi.influence(fit).flags()
    assert_array_equal(found["row"], np.argsort(-naive.rows(X, y, w)["cooks_d"])[:3])
    for name in flags.columns:
        assert found.counts[name] == flags[name].reshape(n, -1).any(axis=1).sum()


@pytest.mark.parametrize("k", PREDICTORS)
def test_subsets_and_groups(k):
    sizes = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 33]
    n = sum(sizes)
    X, y, w = naive.problem(k, n, k, weighted=k % 2)
    fit, (A, b) = fi.fit(X, y, w), naive.design(X, y, w)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    groups = fi.groups(fit, labels)
    for i, size in enumerate(sizes):
        assert_subset(groups, i, A, b, np.flatnonzero(labels == i))
        last = np.arange(n - size, n)
        assert_subset(fi.joint(fit, last), 0, A, b, last)


@pytest.mark.parametrize(
    ("n", "k", "size"),
    [
        (7, 1, 4), (8, 2, 3), (9, 3, 3), (11, 1, 5), (15, 7, 2), (16, 8, 2), (17, 4, 3),
        (31, 15, 2), (32, 16, 2), (33, 3, 2), (255, 2, 1), (256, 3, 1), (257, 4, 1),
    ],
)  # fmt: skip
def test_scans(n, k, size):
    X, y, w = naive.problem(n, n, k, weighted=n % 2)
    fit, twins = fi.fit(X, y, w), naive.all_subsets(*naive.design(X, y, w), size).values()
    for by in ("f", "cooks_d", "d_full", "d_kept", "andrews_pregibon", "coef"):
        options = {"coef": "x1", "direction": "increase"} if by == "coef" else {}
        values = sorted(fit.coef[1] - t["dfbeta"][1] if options else t[by] for t in twins)
        best = values[:5] if by == "andrews_pregibon" else values[:-6:-1]
        for method in ("auto", "exhaustive"):
            found = fi.scan(fit, size, top=5, by=by, method=method, **options)
            assert_allclose(found[by], best, rtol=1e-6, err_msg=f"{by}, {method}")


@pytest.mark.parametrize(
    ("n", "k", "size"), [(255, 3, 2), (256, 4, 2), (257, 8, 2), (513, 1, 2), (65, 7, 3), (33, 2, 4)]
)
def test_scans_too_long_to_refit_every_subset(n, k, size):
    X, y, w = naive.problem(n, n, k, weighted=n % 2)
    fit, (A, b) = fi.fit(X, y, w), naive.design(X, y, w)
    for by in ("f", "cooks_d", "d_kept", "andrews_pregibon", "p_full"):
        found, full = (fi.scan(fit, size, top=3, by=by, method=m) for m in ("auto", "exhaustive"))
        assert_array_equal(found["rows"], full["rows"])
        assert found["f"][0] == pytest.approx(naive.subset(A, b, found["rows"][0])["f"])


@pytest.mark.parametrize(("n", "k"), [(15, 1), (16, 3), (17, 4), (33, 8)])
@pytest.mark.parametrize("fixed", [[], [2]])
def test_shortfalls(n, k, fixed):
    X, y, w = naive.problem(n, n, k, weighted=n % 2)
    (A, b), run = naive.design(X, y, w), Executor(1, False)
    Q = np.linalg.qr(A)[0]
    e = b - Q @ (Q.T @ b)
    e /= np.linalg.norm(e)
    root, pool = Rows.of(model_of(fi.fit(X, y, w)), run), np.setdiff1d(range(n), fixed)
    gone = np.array(fixed, np.int64)
    laid = build_subproblem(root, Objective(bounds.F), gone, pool, 3, 0, run, by_p=True)
    found, exact = np.empty(len(pool) - 3), []
    root_shortfalls_from(laid.candidates, np.array([0, 2]), 3, found)
    for last in laid.positions[3:]:
        rows = [*fixed, *laid.positions[[0, 2]], last]
        H = Q[rows] @ Q[rows].T
        exact.append(e[rows] @ e[rows] - e[rows] @ H @ e[rows] / np.linalg.eigvalsh(H)[-1])
    assert (found**2 <= exact).all()
    assert np.median(found**2 / exact) > 0.9


@pytest.mark.parametrize("columns", [2, 3, 5, 9])
def test_folded_groups_keep_their_cross_products(columns):
    sizes = np.array([1, columns, columns + 1, *ROWS])
    rng = np.random.default_rng(columns)
    rows, order = rng.normal(size=(sizes.sum(), columns)), rng.permutation(sizes.sum())
    starts, heights = np.r_[0, np.cumsum(sizes)], np.minimum(sizes, columns)
    out = np.zeros((heights.sum(), columns))
    fold_groups(rows, order, starts, np.cumsum(heights) - heights, out)
    groups = np.split(rows[order], starts[1:-1])
    for group, folded in zip(groups, np.split(out, np.cumsum(heights)[:-1]), strict=True):
        assert_allclose(folded.T @ folded, group.T @ group, atol=1e-10)


@pytest.mark.parametrize("n", [15, 16, 17, 33])
def test_overturn(n):
    X, y, w = naive.problem(n, n, 3, weighted=True)
    A, b = naive.design(X, y, w)
    b_1 = naive.solve(A, b)[0][1]
    lowest = min(naive.solve(A, b, [i])[0][1] for i in range(n))
    y = y + (1.01 * (b_1 - lowest) - b_1) * X[:, 0]  # one row is not quite enough
    A, b = naive.design(X, y, w)
    assert any(naive.solve(A, b, pair)[0][1] < 0 for pair in itertools.combinations(range(n), 2))
    found = fi.overturn(fi.fit(X, y, w), 1, "sign", max_fraction=0.3, time_limit=60)
    assert (len(found.rows), found.minimal) == (2, True)
    assert naive.solve(A, b, found.rows)[0][1] < 0


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 7, 8, 9, 17])
def test_generalized_f(count):
    at = np.geomspace(0.05, 40, count)
    equal = fi.GeneralizedF(np.full(count, 2.0), 9, np.full(count, 0.5))
    assert_allclose(equal.sf(at), stats.ncf.sf(at / 2, count, 9, count / 2), rtol=1e-8)
    assert_allclose(equal.pdf(at), stats.ncf.pdf(at / 2, count, 9, count / 2) / 2, rtol=1e-8)
    for weights in ([1.0, 0.6], [1.0, 1e-6]):  # the series, then the contour
        expected = [naive.pair_sf(w, weights, 9) for w in at]
        assert_allclose(fi.GeneralizedF(weights, 9).sf(at), expected, rtol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_scores_by_cluster(layout):
    rng = np.random.default_rng(0)
    for n, p in zip(ROWS[4:], PREDICTORS, strict=True):
        X, y, w, g = rng.normal(size=(n, p)), rng.normal(size=n), rng.random(n), np.arange(n) % 5
        A = np.c_[np.ones(n), X] * np.sqrt(w)[:, None]
        pull = np.linalg.pinv(A)
        e = y * np.sqrt(w) - A @ pull @ (y * np.sqrt(w))
        squares = (((pull * e) @ np.eye(5)[g]) ** 2).sum(axis=1)
        found = fi.fit(LAYOUTS[layout](X), y, w, cluster=g).stderr
        assert_allclose(found**2, squares * 5 / 4 * (n - 1) / (n - p - 1))


@pytest.mark.parametrize("squared", [False, True])
def test_top_partners(squared):
    rng = np.random.default_rng(0)
    for n, p in zip(ROWS, itertools.cycle([0, *PREDICTORS])):
        vectors, bonus = rng.normal(size=(n, p)), rng.normal(size=n)
        table = aligned(p + 1, n)
        table[:] = np.pad(np.c_[vectors, bonus].T, [(0, 0), (0, table.shape[1] - n)])
        whole = (vectors @ vectors.T) ** (1 + squared) + bonus
        np.fill_diagonal(whole, 0.0)
        items = rng.permutation(n)[:37]
        for count in (1, 5, n):
            best = np.argsort(-whole[items], axis=1)[:, :count]
            values = np.take_along_axis(whole[items], best, axis=1).clip(0)
            weights, sums, votes = rng.random(len(items)), np.ones(len(items)), np.zeros(n)
            top_partners(table[:-1], table[-1], squared, items, count, sums, weights, votes)
            assert_allclose(sums, values.sum(axis=1), atol=1e-12)
            expected = np.bincount(best.ravel(), ((values > 0) * weights[:, None]).ravel(), n)
            assert_allclose(votes, expected)


@pytest.mark.parametrize(("family", "link"), naive_scoring.MODELS)
def test_reweighting(family, link):
    for n, k, layout in zip(ROWS, itertools.cycle(PREDICTORS), itertools.cycle(LAYOUTS.values())):
        X, y, w, offset = naive_scoring.draw(n, n, k, family, link, trials=n % 2)
        slopes, extra = (
            np.r_[2.0 if family == "gamma" else 0.0, np.full(k, 0.5 / k)],
            offset[::-1] / 2,
        )
        A, shift = np.c_[np.ones(n), X - 0.1], np.r_[0.0, np.full(k, 0.1), 0.0]
        own = A @ slopes + extra
        residual, weight, mean, deviances = naive_scoring.working(family, link, y, w, own + offset)
        given = (
            layout(X),
            y,
            w[: n * (n % 2)],
            shift,
            slopes,
            extra,
            offset,
            *choose_family(family, link).codes,
        )
        out = aligned(4, n)
        working_rows(*given, out)
        expected = own + residual, weight, mean, np.sign(y - mean) * np.sqrt(deviances)
        assert_allclose(out[:, :n], expected, rtol=1e-9, atol=1e-10)
        if (newton := choose_family(family, link).for_steps()).observed:
            working_rows(*given[:-3], *newton.codes, out)
            below, above = (
                naive_scoring.working(family, link, y, w, own + offset + d) for d in (-1e-5, 1e-5)
            )
            assert_allclose(
                out[1, :n], (below[0] * below[1] - above[0] * above[1]) / 2e-5, atol=1e-5
            )
        z = np.c_[A, own + residual] * np.sqrt(weight)[:, None]
        for by_gram in (False, True):
            r, peak = np.zeros((-(-(k + 2) // 4) * 4 if by_gram else k + 2,) * 2), np.zeros(k + 2)
            sums = reduce_working_rows(*given, by_gram, r, peak)
            found = r[: k + 2, : k + 2] if by_gram else r.T @ r
            assert_allclose(np.triu(found), np.triu(z.T @ z), atol=1e-9)
            assert_allclose([*sums, *peak], [deviances.sum(), weight.min(), *abs(z).max(axis=0)])


@pytest.mark.parametrize("theta", [0.01, 3.0, 1e4])
def test_reweighting_of_a_negative_binomial(theta):
    family, none = negative_binomial(theta), np.empty(0)
    for n in ROWS:
        x, y, out = np.linspace(-9, 9, n)[:, None], np.arange(n) % 7.0 * 30, aligned(4, n)
        given, mean = (x, y, none, np.zeros(3), np.array([0.0, 1]), none, none), np.exp(x[:, 0])
        ratio, weight = (y + theta) / (mean + theta), mean / (1 + mean / theta)
        half = y * np.log(np.maximum(y, 1) / mean) - (y + theta) * np.log(ratio)
        working_rows(*given, *family.codes, out)
        expected = x[:, 0] + y / mean - 1, weight, mean, np.sign(y - mean) * np.sqrt(2 * half)
        assert_allclose(out[:, :n], expected, rtol=1e-7, atol=1e-9)
        working_rows(*given, *family.for_steps().codes, out)
        assert_allclose(out[1, :n], weight * ratio)


@pytest.mark.parametrize("n", [5, 8, 33, 256, 257])
def test_measures_of_a_glm(n):
    rng = np.random.default_rng(n)
    x, y = rng.uniform(-1, 1, n), rng.gamma(9, 1 / 9, n)
    design = np.column_stack([np.ones(n), x])
    twin = naive.glm_rows(design, y, np.ones(n), np.zeros(n), "gamma", "inverse")
    found = fi.influence(fi.fit(x, y, family="gamma"), list(twin))
    for name, values in twin.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("codes", [(99, 0), (0, 99), (1, 0), (2, 1)])
def test_an_unknown_family_or_link_is_no_other(codes):
    out, none = aligned(4, 3), np.empty(0)
    working_rows(
        np.ones((3, 1)), np.ones(3), none, np.zeros(3), np.ones(2), none, none, *codes, 1.0, out
    )
    assert np.isnan(out[2, :3]).all()


@pytest.mark.parametrize(("n", "k"), [(9, 1), (17, 3), (33, 4), (255, 7), (257, 8), (513, 13)])
def test_two_stages(n, k):
    X, y, w = naive.problem(n, n, k + 1, weighted=k % 2)
    Z, X = X[:, 1:], np.c_[X[:, 0] + X[:, -1], X[:, 1:-1]]
    twin = TwoStages(np.c_[np.ones(n), X], np.c_[np.ones(n), Z], y, w).row(n - 1)
    for layout, arrange in LAYOUTS.items():
        fit = fi.fit(arrange(X), y, w, endogenous=0, instruments=Z[:, -1])
        found = fi.influence(fit, list(twin))
        for name, value in twin.items():
            assert_allclose(found[name][-1], value, rtol=1e-6, err_msg=layout)


@pytest.mark.parametrize(("n", "first", "second"), [(9, 3, 2), (257, 63, 5), (513, 65, 64)])
def test_two_ways_of_clustering(n, first, second):
    rng, (X, y, _) = np.random.default_rng(n), naive.problem(n, n, 2)
    a, b = rng.permutation(n) % first, rng.permutation(n) % second
    A = np.c_[np.ones(n), X]
    scores = np.linalg.pinv(A)[0] * (y - A @ np.linalg.lstsq(A, y)[0])
    sums = [np.square(np.bincount(codes, scores)).sum() for codes in (a, b, a * second + b)]
    factor = (n - 1) / (n - 3) * second / (second - 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a slope's variance that comes out negative
        found = fi.fit(X, y, cluster=[a, b]).stderr[0]
    assert_allclose(found**2, factor * (sums[0] + sums[1] - sums[2]))


@pytest.mark.parametrize(("n", "k", "levels"), [(257, 0, 31), (511, 1, 33), (513, 8, 40)])
@pytest.mark.parametrize("weighted", [False, True])
def test_dummies_as_codes(n, k, levels, weighted):
    X, y, w = naive.problem(n, n, k + 1, weighted)
    g, h = np.arange(n) % levels, np.arange(n) // 7 % 3
    data = pd.DataFrame(X[:, :k]).add_prefix("x").assign(g=g.astype(str), h=h.astype(str))
    data = data.astype({"g": "category", "h": "category"})
    assert_rows(fi.fit(data, y, w), pd.get_dummies(data, drop_first=True).to_numpy(float), y, w)


@pytest.mark.parametrize("sizes", [[0], [1], [0, 3, 0], [5, 1, 2]])
def test_products_among_links(sizes):
    rng, starts = np.random.default_rng(0), np.cumsum([0, *sizes])
    places = np.concatenate([rng.permutation(5)[:size] for size in sizes])
    values, lines, s = rng.normal(size=len(places)), 5 * np.arange(5), np.zeros((5, 5))
    dense, units = np.zeros((len(sizes), 5)), np.repeat(np.arange(len(sizes)), sizes)
    dense[units, places] = values
    level_graph.subtract_link_products(starts, places, values, 2 * values, lines, s.ravel())
    assert_allclose(s, np.triu(-2 * dense.T @ dense))
    inverse, out = np.cov(rng.normal(size=(5, 9))), np.zeros(len(places))
    level_graph.times_inverse(starts, places, values, lines, np.triu(inverse).ravel(), out)
    assert_allclose(out, (dense @ inverse)[units, places])


@pytest.mark.parametrize("n", ROWS)
def test_medians_of_levels(n):
    rng = np.random.default_rng(n)
    values, levels = rng.integers(9, size=n) / 3, rng.integers(n // 3, size=n)
    expected = values - pd.Series(values).groupby(levels).transform("median")
    rows = np.argsort(levels)
    starts = np.r_[0, np.flatnonzero(np.diff(levels[rows])) + 1, n]
    for part in (starts[:2], starts[1:]):
        subtract_medians(values, rows, part)
    assert_allclose(values, expected, atol=1e-15)
