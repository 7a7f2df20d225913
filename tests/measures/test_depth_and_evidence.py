import itertools

import naive
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import fastinfl as fi

# Kobylińska (2011), Table 1.
X = [0.06, 0.1, 0.1, 0.17, 0.18, 0.2, 0.21, 0.21, 0.22, 0.31, 0.32, 0.36, 0.37, 0.38, 1.1, 0.42,
     0.42, 0.45, 0.56, 0.56, 0.57, 0.57, 0.6, 0.6, 1.12, 0.63, 0.65, 0.68, 0.76, 0.89, 1.19, 1.33,
     2.5, 1.89]  # fmt: skip
Y = [1.28, 0.65, 0.4, 0.6, 0.86, 1.66, 0.55, 0.74, 0.45, 0.9, 1.38, 1.09, 1.77, 1.39, 2.05, 0.53,
     0.32, 0.39, 0.9, 1.69, 1.74, 1.5, 4.2, 2.1, 2.56, 1.16, 3.38, 0.67, 1.87, 2.2, 2.2, 2.1,
     3.69, 1.01]  # fmt: skip


def test_kobylinskas_depths(reference):
    table, found = reference("kobylinska"), fi.depth(fi.fit(X, Y), ddof=0)
    for name in ("depth", "standardized_residual"):
        assert_allclose(found[name], table[name], atol=5.1e-4)


def test_kobylinskas_rows_and_lines():
    fit = fi.fit(X, Y)
    kinds = {i + 1: kind for i, kind in enumerate(fi.depth(fit)["kind"]) if kind != "typical"}
    assert kinds == {23: "untypical", 27: "untypical", 33: "distant", 34: "untypical"}
    without = fi.refit(fit, [22, 26, 33])
    assert [*fit.coef, fit.r_squared] == pytest.approx([0.854, 1.012, 0.303], abs=5e-4)
    assert [*without.coef, without.r_squared] == pytest.approx([0.601, 1.298, 0.662], abs=5e-4)


def test_depth_of_many_predictors_is_the_plain_definition():
    X, y, _ = naive.problem(1, 40, 4)
    cloud = np.column_stack([X, y])
    centred = cloud - cloud.mean(axis=0)
    expected = 1 / (1 + np.sum(centred * np.linalg.solve(np.cov(cloud.T), centred.T).T, axis=1))
    assert_allclose(fi.depth(fi.fit(X, y))["depth"], expected)
    units = [1e-100, 1, 1e100, 5, 1]
    assert_allclose(fi.mahalanobis_depth(cloud * units, cloud * units), expected)
    frame = pd.DataFrame(cloud, columns=list("abcde"))
    assert_allclose(fi.mahalanobis_depth(frame[list("edcba")], frame), expected)


def test_depth_in_a_singular_sample():
    X = naive.problem(2, 20, 2)[0]
    cloud, point = np.column_stack([X, X @ [3, 1], np.ones(20)]), np.array([1.0, 2, 0, 5])
    step = point - cloud.mean(axis=0)
    expected = 1 / (1 + step @ np.linalg.pinv(np.cov(cloud.T), rcond=1e-10) @ step)
    assert fi.mahalanobis_depth(point, cloud) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("point", "kind"),
    [((30, 5), "x"), ((5, 40), "y"), ((30, 30), "xy"), ((2, 9), "geometric"), ((5, 5), "none")],
)
def test_kinds_of_detachment(point, kind):
    x = np.arange(11.0)
    y = x + 0.3 * (-1) ** x
    found = fi.detachment(fi.fit([*x, point[0]], [*y, point[1]]), [11])
    slope, level = np.polyfit(x, y, 1)
    assert found.kind == kind
    assert found.distances == pytest.approx(
        [abs(slope * point[0] + level - point[1]) / np.hypot(slope, 1)]
    )
    assert found.x_gaps == pytest.approx(
        (max(0, point[0] - 10), abs(point[0] - 5), abs(point[0] - 5))
    )


def test_all_published_critical_values(reference):
    table = reference("jayakumar_sulthan")
    assert len(table) == 1158
    for case in table.itertuples():
        level = 0.05 if case.statistic == "r" else None
        found = fi.evidence_cutoffs(case.n, case.predictors, case.alpha, "published", level)
        assert getattr(found, case.statistic) == pytest.approx(case.critical, rel=1e-5, abs=1e-5)


def test_exact_tests_hold_their_level():
    rng, runs = np.random.default_rng(1), 1500
    tables = [
        fi.evidence(fi.fit(rng.normal(size=(12, 3)), rng.normal(size=12))) for _ in range(runs)
    ]
    first = {name: np.array([table[name][0] for table in tables]) for name in tables[0].columns}
    assert_array_equal(first["joint"], first["weisberg"])
    assert_array_equal(first["joint"], first["quadrant"] <= 2)
    for flagged in (first["joint"], np.isin(first["quadrant"], [1, 4])):
        assert stats.binomtest(int(flagged.sum()), runs, 0.05).pvalue > 0.005


def test_published_quadrants_and_unused_rows():
    X, y, _ = naive.problem(3, 60, 3)
    twin, limits = naive.rows(X, y), fi.evidence_cutoffs(60, 3, method="published")
    fit = fi.fit(np.r_[X, [[np.nan] * 3]], [*y, 0], missing="drop")
    in_y, in_x = abs(twin["standardized_residual"]) > limits.u, 1 - twin["leverage"] < limits.v**2
    expected = np.where(in_y, np.where(in_x, 1, 2), np.where(in_x, 4, 3))
    assert_array_equal(fi.evidence(fit, method="published")["quadrant"], [*expected, 0])
    assert fi.depth(fit)["kind"][-1] is None


@pytest.mark.parametrize("kind", [fi.StudentizedResidual, fi.JayakumarSulthan])
@pytest.mark.parametrize(("n", "k"), [(12, 1), (9, 2), (20, 5), (10**7, 3), (10**7, 500)])
def test_laws_are_consistent(kind, n, k):
    law = kind(n, k)

    def moment(power, start=0.0):
        edges = [start, *(edge for edge in (1.0, min(np.sqrt(n - k), 9), np.inf) if edge > start)]
        pieces = itertools.pairwise(edges)
        return sum(integrate.quad(lambda r: r**power * law.pdf(r), *piece)[0] for piece in pieces)

    assert (2 * moment(0), 2 * moment(2), law.mean()) == pytest.approx((1, law.var(), 0), rel=1e-7)
    assert law.sf(1.5) == law.cdf(-1.5) == pytest.approx(moment(0, 1.5), rel=1e-7)
    q = np.array([1e-12, 0.2, 0.5, 0.9])
    assert_allclose(law.cdf(law.ppf(q)), q, rtol=1e-8)


def test_the_published_law_has_the_hypergeometric_density():
    n, k, r = 15, 4, np.array([0, 0.7, 3, 40, 1e4])
    scale = (n - 1) / (n * (n - k - 1))
    betas = special.beta((n - k + 1) / 2, (k - 1) / 2) / special.beta((n - k) / 2, (k - 1) / 2)
    shape = special.hyp2f1((n - k) / 2, (n - k + 1) / 2, n / 2, -r * r * scale)
    expected = np.sqrt(scale) * betas / special.beta(0.5, (n - k - 1) / 2) * shape
    assert_allclose(fi.JayakumarSulthan(n, k).pdf(r), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fi.depth(fi.fit(X, Y, intercept=False)),
        lambda: fi.evidence(fi.fit(None, Y)),
        lambda: fi.evidence_cutoffs(4, 3),
        lambda: fi.detachment(fi.fit(*naive.problem(1, 9, 2)), [0]),
        lambda: fi.detachment(fi.fit(X, Y), [3, 3]),
        lambda: fi.mahalanobis_depth([[1, 2, 3]], [[1, 2], [2, 1], [0, 0]]),
        lambda: fi.mahalanobis_depth([1], [1, np.nan, 2]),
        lambda: fi.StudentizedResidual(3, 2),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(fi.InputError):
        call()
