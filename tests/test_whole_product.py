"""Every public function, on every kind of fit from every source: a right answer or a clear error.

Answers are held to naive refits with dummies, or else to the row that was planted.
"""

import inspect
import warnings
from functools import cache
from typing import NamedTuple

import dask.dataframe as dd
import naive_scoring as twin
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastinfl as fi

N, PLANTED, MISSING, PAIR = 48, 10, 3, [10, 20]
USED = np.delete(np.arange(N), MISSING)
TEAMS = np.arange(N) % 3


class Kind(NamedTuple):
    family: str = "gaussian"
    link: str = "identity"
    weights: str | None = None
    offset: str | None = None
    absorb: tuple[str, ...] = ()
    cluster: str | None = None
    vcov: str | None = None


KINDS = {
    "plain": Kind(),
    "weights, offset, HC3": Kind(weights="w", offset="o", vcov="HC3"),
    "two factors, clusters": Kind(weights="w", absorb=("firm", "year"), cluster="firm"),
    "logit": Kind("binomial", "logit"),
    "probit of shares, clusters": Kind("quasibinomial", "probit", weights="w", cluster="firm"),
    "Poisson, offset, absorbed": Kind("poisson", "log", offset="o", absorb=("firm",)),
    "gamma": Kind("gamma", "log"),
}
SOURCES = ["arrays", "formula", "csv", "parquet", "dask", "statsmodels"]


@cache
def table_of(kind):
    rng = np.random.default_rng(5)
    a, b, o = rng.uniform(-1, 1, (3, N))
    a[PLANTED] = 3.0
    w, eta = rng.integers(4, 9, N), a + b / 2 + o * bool(kind.offset)
    eta[PLANTED] -= 7
    y = {
        "gaussian": eta + rng.normal(size=N) / 2,
        "binomial": 1.0 * (2 * eta > rng.logistic(size=N)),
        "quasibinomial": rng.binomial(w, twin.LINKS["probit"](eta)[0]) / w,
        "poisson": rng.poisson(np.exp(eta + 2)),
        "gamma": rng.gamma(8, np.exp(eta)),
    }[kind.family]
    b[MISSING] = np.nan
    labels = {"firm": np.arange(N) // 8, "year": np.arange(N) % 4}
    return pd.DataFrame({"y": y, "a": a, "b": b, "w": w, "o": o, **labels})


class Naive:
    """The fit without some rows, with dummies."""

    def __init__(self, kind, without=()):
        rows = table_of(kind).loc[np.setdiff1d(USED, without)]
        dummies = [pd.get_dummies(rows[f], drop_first=True) for f in kind.absorb]
        A, y = np.column_stack([np.ones(len(rows)), rows[["a", "b"]], *dummies]), rows["y"].values
        w = rows["w"].values if kind.weights else np.ones(len(y))
        offset = rows["o"].values * bool(kind.offset)
        if kind.family == "gaussian":
            coef = np.linalg.solve(A.T * w @ A, A.T * w @ (y - offset))
            residual = y - offset - A @ coef
        else:
            model = kind.family.removeprefix("quasi"), kind.link
            coef = twin.fit(A, y, *model, w, offset)[0]
            residual, w, _, _ = twin.working(*model, y, w, A @ coef + offset)
        h = self.leverage = w * np.einsum("ij,ji->i", A, np.linalg.solve(A.T * w @ A, A.T))
        squares = w * residual**2
        fixed = kind.family in ("binomial", "poisson")
        dispersion = 1 if fixed else squares.sum() / (len(y) - len(coef))
        self.cooks_d = squares * h / (dispersion * len(coef) * (1 - h) ** 2)
        self.coef = coef[1:3]


def from_statsmodels(kind, data):
    data = data.fillna({"b": 0.0}).assign(y=data["y"].where(data["b"].notna()))
    y, X, w = data["y"], sm.add_constant(data[["a", "b"]]), data["w"] if kind.weights else None
    errors = {"cov_type": kind.vcov or "nonrobust"}
    if kind.cluster:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"][USED]}}
    family = {
        "identity": sm.families.Gaussian(),
        "logit": sm.families.Binomial(),
        "probit": sm.families.Binomial(sm.families.links.Probit()),
        "log": sm.families.Gamma(sm.families.links.Log()),
    }[kind.link]
    offset = data["o"] if kind.offset else None
    model = sm.GLM(y, X, family, offset, var_weights=w, missing="drop")
    return fi.from_statsmodels(model.fit(scale="X2" if "quasi" in kind.family else None, **errors))


def make_fit(kind, source, folder):
    data, options = table_of(kind), {**kind._asdict(), "missing": "drop"}
    options["absorb"] = list(kind.absorb) or None
    if source == "formula":
        return fi.fit_formula("y ~ a + b", pl.DataFrame(data.to_dict("list")), **options)
    if source in ("csv", "parquet"):
        getattr(data, f"to_{source}")(path := folder / f"data.{source}", index=False)
        return fi.fit_file(path, "y", ["a", "b"], **options)
    if source == "statsmodels":
        return from_statsmodels(kind, data)
    data = dd.from_pandas(data, npartitions=2) if source == "dask" else data
    columns = {key: data[options[key]] for key in ("weights", "offset", "cluster") if options[key]}
    columns["absorb"] = [data[factor] for factor in kind.absorb] or None
    return fi.fit(data[["a", "b"]], data["y"], **options | columns)


def refused(kind):
    """The dashes in the table of docs/api.md."""
    whole_rows = {"depth", "detachment", "evidence", "plot.depth", "plot.evidence"}
    if kind.family != "gaussian":
        normal_theory = {"outliers", "power", "plot.outlier_map", "plot.potential_residual"}
        own = {"binomial": {"plot.scale_location"}, "quasibinomial": {"plot.qq"}}
        return whole_rows | normal_theory | own.get(kind.family, set())
    return whole_rows if kind.absorb else {"detachment"}


def close(found, expected):
    assert_allclose(np.asarray(found), expected, rtol=1e-6, atol=1e-8)


class Checks:
    """A method for each public function that takes a fit."""

    def __init__(self, fit, kind, folder):
        self._fit, self._kind, self._folder, self._whole = fit, kind, folder, Naive(kind)

    def _moves(self, dfbeta, rows):
        close(np.asarray(dfbeta)[-2:], self._whole.coef - Naive(self._kind, rows).coef)

    def refit(self):
        close(self._fit.coef[-2:], self._whole.coef)
        close(fi.refit(self._fit, PAIR).coef[-2:], Naive(self._kind, PAIR).coef)

    def influence(self):
        found = fi.influence(self._fit)
        close(np.asarray(found["leverage"])[USED], self._whole.leverage)
        close(np.asarray(found["cooks_d"])[USED], self._whole.cooks_d)
        assert np.asarray(found["status"])[MISSING] == "missing"

    def screen(self):
        found = fi.screen(self._fit, "cooks_d", 3)
        assert found["row"].tolist() == USED[np.argsort(-self._whole.cooks_d)[:3]].tolist()

    def write_influence(self):
        fi.write_influence(self._fit, path := self._folder / "out.parquet")
        close(pd.read_parquet(path)["cooks_d"].values[USED], self._whole.cooks_d)

    def joint(self):
        self._moves(fi.joint(self._fit, [PAIR])["dfbeta"][0], PAIR)

    def groups(self):
        self._moves(fi.groups(self._fit, TEAMS)["dfbeta"][1], np.flatnonzero(TEAMS == 1))

    def leave_out(self):
        found = fi.leave_out(self._fit, "a", TEAMS)
        team = np.flatnonzero(found["group"][0] == TEAMS)
        close(found["coef"][0], Naive(self._kind, team).coef[0])
        close(found["stderr"][0], fi.refit(self._fit, team).stderr[-2])
        assert "a without each" in repr(fi.report(self._fit, coef="a", time_limit=0.2))

    def scan(self):
        found = fi.scan(self._fit, 2, "cooks_d", 1)
        assert PLANTED in found["rows"][0]
        self._moves(found["dfbeta"][0], found["rows"][0])

    def overturn(self):
        found = fi.overturn(self._fit, "a", "significance", time_limit=0.01)
        close(found.coef, Naive(self._kind, found.rows).coef[0])
        assert (found.p_value < 0.05) != (self._fit.p_values[-2] < 0.05)
        assert 1 <= found.lower_bound <= len(found.rows)

    def report(self):
        found = fi.report(self._fit)
        assert found.suspects.tolist() == [PLANTED]
        assert "<table" in found._repr_html_()

    def outliers(self):
        assert fi.outliers(self._fit).rows.tolist() == [PLANTED]

    def power(self):
        assert fi.power(self._fit, PAIR, 0.0) == pytest.approx(0.05)

    def depth(self):
        assert np.nanargmin(np.asarray(fi.depth(self._fit)["depth"])) == PLANTED

    def detachment(self):
        fi.detachment(self._fit, [PLANTED])  # always refused, since there are two predictors

    def evidence(self):
        assert np.asarray(fi.evidence(self._fit)["joint"])[PLANTED]

    def _plot(self, name):
        arguments = {
            "added_variable": ["a"],
            "groups": [TEAMS, "a"],
            "leave_out": ["a", TEAMS],
            "overturn": ["a", "significance", 0.05, 0.5, 0.01],
        }.get(name, [])
        given = fi.scan(self._fit, 1, "cooks_d", 2) if name == "scan" else self._fit
        ax = getattr(fi.plot, name)(given, *arguments, ax=Figure().subplots())
        assert ax.has_data()

    def _run(self, name):
        return self._plot(name[5:]) if name.startswith("plot.") else getattr(self, name)()


FUNCTIONS = [name for name in vars(Checks) if name[0] != "_"]
FUNCTIONS += [f"plot.{name}" for name in fi.plot.__all__]


def test_no_function_is_left_out():
    functions = [name for name in fi.__all__ if inspect.isfunction(getattr(fi, name))]
    takes_a_fit = {n for n in functions if "fit" in inspect.signature(getattr(fi, n)).parameters}
    assert takes_a_fit <= set(FUNCTIONS)


@pytest.mark.parametrize(
    ("title", "source"),
    [(t, s) for t in KINDS for s in SOURCES if not (KINDS[t].absorb and s == "statsmodels")],
)
def test_a_right_answer_or_a_clear_error(title, source, tmp_path):
    kind = KINDS[title]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the missing row, and of statsmodels' other errors
        checks = Checks(make_fit(kind, source, tmp_path), kind, tmp_path)
    for name in FUNCTIONS:
        if name in refused(kind):
            with pytest.raises(
                fi.InputError, match=r"least squares|absorbed|the distribution|one predictor|0/1"
            ):
                checks._run(name)
        else:
            checks._run(name)
