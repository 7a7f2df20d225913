import mpmath
import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import fastinfl as fi


def numbers(text):
    return np.array(text.split(), float)


def precise_cdf(w, weights, df, shifts):
    """The mixture by plain convolution, in 50 digits; for weights that lie close together."""
    weights, shifts = ([mpmath.mpf(float(v)) for v in values] for values in (weights, shifts))
    least, r = min(weights), len(weights)
    rho = [1 - least / weight for weight in weights]
    x = r * mpmath.mpf(w) / (r * mpmath.mpf(w) + df * least)
    c = [mpmath.exp(-mpmath.fsum(shifts) / 2) * mpmath.fprod(mpmath.sqrt(1 - v) for v in rho)]
    d = []
    for j in range(1, 220):
        d.append(
            sum(v**j + j * s * (1 - v) * v ** (j - 1) for v, s in zip(rho, shifts, strict=True))
        )
        c.append(mpmath.fdot(d, c[::-1]) / (2 * j))
    assert 1 - mpmath.fsum(c) < 1e-25
    return mpmath.fdot(c, [mpmath.betainc(r / 2 + j, df / 2, 0, x, True) for j in range(len(c))])


def test_forty_digit_tails(reference):
    methods = set()
    for case in reference("genf_tail").itertuples():
        law = fi.GeneralizedF(numbers(case.weights), case.df, numbers(case.noncentrality))
        assert law.logsf(case.w) == pytest.approx(case.log_sf, rel=1e-10, abs=1e-10)
        for tol in (1e-2, 1e-6, 1e-12, 1e-15):
            found = law.series(case.w, tol)
            assert abs(found.sf - case.sf) <= found.error <= max(tol, 1e-9) * case.sf + 1e-323
            methods.add(str(found.method))
    assert methods == {"series", "contour"}


def test_davies_cases(reference):
    cases = reference("davies_qf")
    cases = cases[~cases["weights"].str.contains("-")]
    assert len(cases) > 10
    for case in cases.itertuples():
        counts = numbers(case.df).astype(int)
        weights = np.repeat(numbers(case.weights), counts)
        law = fi.GeneralizedF(
            weights, np.inf, np.repeat(numbers(case.noncentrality) / counts, counts)
        )
        assert law.cdf(case.x / len(weights)) == pytest.approx(case.cdf, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_error_bound_holds_in_both_tails(seed):
    rng = np.random.default_rng(seed)
    r, df = int(rng.integers(1, 5)), int(rng.choice([1, 4, 30, 500]))
    weights, shifts = rng.uniform(1, 3, r), rng.uniform(0, 6, r) * (seed % 2)
    w = 10 ** rng.uniform(-3, 1.5)
    with mpmath.workdps(50):
        exact = precise_cdf(w, weights, df, shifts)
        law, terms = fi.GeneralizedF(weights, df, shifts), 0
        for tol in (0.3, 1e-3, 1e-8, 1e-14):
            found = law.series(w, tol)
            assert abs(found.sf - (1 - exact)) <= found.error
            assert abs(found.cdf - exact) <= max(tol, 1e-12) * exact
            assert found.terms >= max(terms, 1)
            terms = found.terms


@given(st.floats(-6, 4), st.floats(0, 14), st.sampled_from([1, 2, 7, 120, 10**7]))
def test_two_weights_against_a_real_integral(log_w, log_spread, df):
    weights, w = [1.0, 10**-log_spread], 10 ** min(log_w, 2.4)
    law = fi.GeneralizedF(weights, df)
    assert law.sf(w) == pytest.approx(naive.pair_sf(w, weights, df), rel=1e-8, abs=0)
    lower, mean, upper = law.bracket(w)
    assert lower * (1 - 1e-11) <= min(law.sf(w), mean)
    assert max(law.sf(w), mean) <= upper * (1 + 1e-11)


@pytest.mark.parametrize("df", [1.5, 3, 1000])
@pytest.mark.parametrize("shift", [0, 2.5, 900])
def test_equal_weights_are_the_f_law(df, shift):
    law = fi.GeneralizedF([2, 2, 0, 2], df, [shift, 0, 7, 0])
    peer = stats.ncf(3, df, shift, scale=1.5) if shift else stats.f(3, df, scale=1.5)
    q = np.array([1e-6, 0.1, 0.5, 0.9, 0.999])
    w = peer.ppf(q)
    assert_allclose(law.cdf(w), q, rtol=1e-8)
    assert_allclose(law.sf(w), 1 - q, rtol=1e-8)
    assert_allclose(law.pdf(w), peer.pdf(w), rtol=1e-8)
    assert_allclose(law.ppf(q), w, rtol=1e-8)


def test_series_and_contour_agree_on_hard_laws():
    rng = np.random.default_rng(1)
    m = 3000
    weights = 10 ** (rng.uniform(-1, 0, (m, 12)) * rng.uniform(0, 4, (m, 1))) * (
        rng.random((m, 12)) < 0.6
    )
    weights[:, 0] = 1
    shifts = rng.exponential(size=(m, 12)) * rng.choice([0, 0, 1, 30, 1000], (m, 1))
    law = fi.GeneralizedF(weights, rng.choice([1, 3, 50, 1e4, 1e9], m), shifts)
    w = (weights * (1 + shifts)).mean(axis=1) * 10 ** rng.normal(0, 0.7, m)
    long = law.series(w)
    assert np.mean(long.terms > 100) > 0.3
    assert_allclose(law.sf(w), long.sf, rtol=1e-9, atol=1e-300)
    assert_allclose(law.cdf(w), long.cdf, rtol=1e-9, atol=1e-300)


def test_quantiles_density_and_draws_agree():
    law = fi.GeneralizedF([5, 1, 1e-9], 6, [1, 0, 4])
    q = np.array([1e-200, 1e-9, 0.3, 0.99])
    assert_allclose(law.sf(law.isf(q)), q, rtol=1e-10)
    assert_allclose(law.cdf(law.ppf(q)), q, rtol=1e-10)
    assert integrate.quad(law.pdf, 1, 9)[0] == pytest.approx(law.cdf(9) - law.cdf(1), rel=1e-9)
    assert stats.kstest(law.rvs(20_000, rng=1), law.cdf).pvalue > 0.01


def test_ends_of_the_range():
    law = fi.GeneralizedF([4, 1], 5)
    assert_array_equal(law.sf([-1, 0, np.inf, np.nan]), [1, 1, 0, np.nan])
    assert_allclose(law.pdf([-1, 0, np.inf]), [0, 0.5, 0])
    assert_array_equal(law.isf([0, 1, np.nan]), [np.inf, 0, np.nan])
    assert law.sf([]).shape == (0,)


def test_broadcasting():
    weights, w = np.array([[3, 1], [2, 0], [1e-8, 1]]), np.array([[0.5], [7.0]])
    each = [[fi.GeneralizedF(row, 9).sf(value) for row in weights] for value in w[:, 0]]
    assert_array_equal(fi.GeneralizedF(weights, 9).sf(w), each)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fi.GeneralizedF([1, -1], 5),
        lambda: fi.GeneralizedF([0, 0], 5),
        lambda: fi.GeneralizedF([], 5),
        lambda: fi.GeneralizedF([1, np.nan], 5),
        lambda: fi.GeneralizedF([1, 2], 0),
        lambda: fi.GeneralizedF([1, 2], 5, 3.0),
        lambda: fi.GeneralizedF([1, 2], 5, [1, 1]).bracket(1),
        lambda: fi.GeneralizedF(np.ones((3, 2)), 5).sf([1, 2]),
        lambda: fi.GeneralizedF([1, 2], 5).ppf(1.5),
        lambda: fi.GeneralizedF([1, 2], 5).series(1, tol=0),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(fi.InputError):
        call()
