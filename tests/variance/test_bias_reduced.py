"""CR2 and its degrees of freedom, against n × n matrices."""

import naive_clusters
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastinfl as fi
from fastinfl.fitting.fit import model_of


def sample(seed=0, n=72, clusters=6):
    """Firms lie within the clusters, and years and days do not."""
    rng = np.random.default_rng(seed)
    firm, year, day = (rng.permutation(n) % count for count in (2 * clusters, 4, 15))
    u, v = rng.standard_t(4, size=(2, n))
    y = np.sin(u) + rng.normal(size=n) + np.cos(firm // 2)
    columns = {"y": y, "u": u, "v": v, "g": firm // 2, "firm": firm, "year": year, "day": day}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.3, 3, n), k=rng.poisson(np.exp(3 + y / 4)))


def twin(data, absorbed=(), family="gaussian", contrasts=None):
    x, y = data[["u", "v"]].to_numpy(), data["k" if family == "poisson" else "y"].to_numpy(float)
    factors = [data[name].to_numpy() for name in absorbed]
    return naive_clusters.cr2(x, y, data.w.values, data.g.values, factors, family, contrasts)


def fitted(data, absorbed=(), family="gaussian"):
    formula = ("k" if family == "poisson" else "y") + " ~ u + v"
    options = {"absorb": list(absorbed) or None, "cluster": "g", "family": family}
    return fi.fit_formula(formula, data, "w", "drop", vcov="CR2", **options)


def test_eight_rows():
    x, y = [1, 2, 3, 4, 5, 6, 7, 9], [1, 3, 2, 5, 4, 9, 6, 8]
    fit = fi.fit(x, y, cluster=[1, 1, 2, 2, 3, 3, 4, 4], vcov="CR2")
    assert fit.stderr[1] == pytest.approx(0.226726, abs=6e-7)
    reach = stats.t.isf(0.025, 1.54302) * 0.226726
    assert fit.to_pandas().upper["x1"] == pytest.approx(fit.coef[1] + reach, rel=1e-4)
    assert repr(fit).splitlines()[-1].split()[4] == "1.543"


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("effects", ["", "firm", "year", "firm year", "day g", "firm year day"])
@settings(max_examples=3)
@given(seed=st.integers(0, 999), clusters=st.sampled_from([3, 6, 14]))
def test_against_the_twin(family, effects, seed, clusters):
    data = sample(seed, clusters=clusters)
    gaps = data.assign(u=data.u.drop(3), g=data.g.drop(8), w=data.w * (data.index != 11))
    fit = fi.refit(fitted(gaps, effects.split(), family), [20])
    wanted = twin(data.drop([3, 8, 11, 20]), effects.split(), family)
    assert_allclose(fit.stderr[-2:], wanted.stderr, rtol=1e-5)
    assert_allclose(model_of(fit).covariance.df[-2:], wanted.df, rtol=1e-5)
    assert_allclose(fit.p_values[-2:], wanted.p_values, rtol=1e-4)


def test_clusters_of_one_row_give_hc2():
    data = sample()
    given = data[["u", "v"]], data.y, data.w
    wanted = fi.fit(*given, vcov="HC2").covariance
    assert_allclose(fi.fit(*given, cluster=data.index, vcov="CR2").covariance, wanted)


def test_dummies_of_clusters_warn_and_leave_the_slopes_alone():
    data = sample()
    with pytest.warns(fi.InfluenceWarning, match="too small.* for 'Intercept', 'C.g.*clusters 0"):
        fit = fi.fit_formula("y ~ u + v + C(g)", data, "w", cluster="g", vcov="CR2")
    assert_allclose(fit.to_pandas().loc[["u", "v"]], fitted(data, ["g"]).to_pandas())


def test_a_cluster_of_extreme_leverage_keeps_the_digits_of_the_degrees():
    data = sample()
    data.loc[0, "u"] = 1e5
    assert_allclose(model_of(fitted(data)).covariance.df[1:], twin(data).df, rtol=1e-5)


def test_a_contrast_has_its_own_degrees_without_each_cluster():
    data = sample()
    found = fi.leave_out(fitted(data, ["firm", "year"]), "u - v")
    for label, *ours in zip(found["group"], found["p_value"], found["upper"], strict=True):
        rest = twin(data[data.g != label], ["firm", "year"], contrasts=np.array([[1, -1]]))
        upper = rest.coef + stats.t.isf(0.025, rest.df) * rest.stderr
        assert_allclose(ours, np.r_[rest.p_values, upper], rtol=1e-6)


def test_files_and_dask(tmp_path, monkeypatch):
    monkeypatch.setattr("fastinfl.variance.bias_reduced._CHUNK", 16)
    data, options = sample(), {"vcov": "CR2"}
    data.to_parquet(tmp_path / "d.parquet")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    fit = fi.fit(lazy[["u", "v"]], lazy.y, lazy.w, cluster=lazy.g, **options)
    assert_allclose(fit.p_values[1:], twin(data).p_values)
    options |= {"weights": "w", "cluster": "g", "absorb": ["firm", "year"]}
    fit = fi.fit_file(tmp_path / "d.parquet", "y", ["u", "v"], **options)
    assert_allclose(fit.p_values, twin(data, ["firm", "year"]).p_values)


def test_units_aliases_and_no_coefficients():
    data = sample()
    x = {"u": data.u * 1e-100, "twice": data.u * 2e-100, "v": data.v}
    with pytest.warns(fi.InfluenceWarning, match="twice"):
        fit = fi.fit(x, data.y * 1e100, data.w, cluster=data.g, vcov="CR2")
    assert_allclose(fit.p_values[1:], np.insert(twin(data).p_values, 1, np.nan))
    assert not fi.fit(None, data.y, absorb=data.firm, cluster=data.g, vcov="CR2").stderr.size


def test_too_many_effects_across_the_clusters_are_refused():
    rows, (x, y) = np.arange(30_000), np.random.default_rng(0).normal(size=(2, 30_000))
    with pytest.raises(fi.InputError, match="columns for 10,000 absorbed effects"):
        fi.fit(x, y, absorb=rows // 3, cluster=rows % 3, vcov="CR2")
    assert fi.fit(x, y, absorb=rows // 3, cluster=rows // 300, vcov="CR2").stderr[0] > 0
