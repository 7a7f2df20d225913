"""Offsets and binomial responses, and GLMs from every source."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.cli.main import main

BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
X = ["a", "b"]


def made_up(n):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=X)
    data["t"], data["firm"] = rng.uniform(-1, 1, n), rng.integers(0, 5, n)
    eta = 0.5 * data["a"] - 0.3 * data["b"] + data["t"]
    data["count"], data["hit"] = rng.poisson(np.exp(eta)), rng.binomial(1, 1 / (1 + np.exp(-eta)))
    data["miss"] = rng.poisson(2, n) + 1
    return data.assign(status=np.where(data["hit"], "yes", "no"))


@pytest.fixture
def data():
    return made_up(200)


def oracle(data, y, family, **options):
    y = data[y] if isinstance(y, str) else y
    return sm.GLM(y, sm.add_constant(data[X]), family, **options).fit(tol=1e-13)


def check(fit, result):
    assert_allclose(fit.coef, result.params, rtol=1e-6)
    assert_allclose(fit.stderr, result.bse, rtol=1e-6)
    assert_allclose(fit.deviance, result.deviance, rtol=1e-9)


def title(fit):
    return repr(fit).removeprefix("Fit of ").partition(" (binomial")[0]


def saved(data, path):
    data.to_csv(path, index=False) if path.suffix == ".csv" else data.to_parquet(path)
    return path


def lazy(data, parts=3):
    return dd.from_pandas(data, npartitions=parts)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_offset_from_every_source(data, tmp_path, family):
    law = POISSON if family == "poisson" else sm.families.Gaussian()
    result = oracle(data, "count", law, offset=data["t"])
    few = data[[*X, "count", "t"]]
    path, frame = saved(few, tmp_path / "d.csv"), lazy(few)
    halves = saved(few.assign(t=few["t"] / 2), tmp_path / "halves.parquet")
    for fit in (
        fi.fit(data[X], data["count"], family=family, offset=data["t"]),
        fi.fit(data[X], data["count"], family=family, offset=da.from_array(data["t"].values, 70)),
        fi.fit(frame[X], frame["count"], family=family, offset=data["t"].to_numpy()),
        fi.fit_formula("count ~ .", few, family=family, offset="t"),
        fi.fit_formula("count ~ a + b + offset(t / 4)", few, family=family, offset=0.75 * few["t"]),
        fi.fit_file(path, "count", family=family, offset="T"),
        fi.fit_file(path, formula="count ~ .", family=family, offset="t"),
        fi.fit_file(halves, formula="count ~ a + b + offset(t)", family=family, offset="t"),
        fi.fit_file(path, formula="count ~ a + I(b + 0 * mean(b))", family=family, offset="t"),
    ):
        check(fit, result)


def test_an_offset_beside_absorbed_effects(data):
    fit = fi.fit(data[X], data["count"], absorb=data["firm"], offset=data["t"])
    plain = fi.fit_formula("count - t ~ a + b + factor(firm)", data)
    assert_allclose(fit.coef, plain.coef[1:3])
    fitted = fi.influence(fit, ["fitted"])["fitted"]
    assert_allclose(fitted, fi.influence(plain, ["fitted"])["fitted"] + data["t"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_missing_offset_is_a_missing_row(data, tmp_path, family):
    data.loc[77, "t"] = np.nan
    path, frame = saved(data, tmp_path / "d.csv"), lazy(data)
    options = {"family": family, "missing": "raise"}
    for y in (data["count"], frame["count"]):
        with pytest.raises(fi.InputError, match=r"^offset has a missing value .* row 77"):
            fi.fit(data[X], y, offset=data["t"], **options)
    with pytest.raises(fi.InputError, match=r"^The offset has a missing value .* row 77"):
        fi.fit_formula("count ~ a", data, offset="t", **options)
    with pytest.raises(fi.InputError, match=r"^Column 't' has a missing value .* line 79"):
        fi.fit_file(path, "count", X, offset="t", **options)
    with pytest.warns(fi.InfluenceWarning, match="first 't' in line 79"):
        fit = fi.fit_file(path, "count", X, offset="t", family=family)
    assert fi.influence(fit)["status"][77] == "missing"
    rest = data.dropna()
    assert_allclose(fit.coef, fi.fit(rest[X], rest["count"], offset=rest["t"], family=family).coef)


def test_bad_offsets(data, tmp_path):
    with pytest.raises(fi.InputError, match=r"add offset\(log\(t\)\) to a formula"):
        fi.fit_file(saved(data, tmp_path / "d.csv"), "count", X, offset="log(t)")
    for offset, message in (
        (data["t"][::-1], "indexes of X and offset differ"),
        (np.zeros(3), "offset has 3"),
        (data["status"], "offset holds .* must hold numbers"),
        (np.where(data.index == 5, -np.inf, 0), "offset is infinite in row 5"),
    ):
        with pytest.raises(fi.InputError, match=message):
            fi.fit(data[X], data["count"], offset=offset)
    with pytest.raises(fi.InputError, match="Unknown column of offset 'tt'"):
        fi.fit_formula("count ~ a", data, offset="tt")


CONTAINERS = {
    "list": lambda cells: cells,
    "objects": lambda cells: np.array(cells, object),
    "pandas": pd.Series,
    "pandas categories": lambda cells: pd.Series(cells, dtype="category"),
    "polars": pl.Series,
    "arrow": pa.array,
    "dask": lambda cells: lazy(pd.Series(cells)),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("levels", [("no", "yes"), (False, True)])
def test_two_outcomes_with_a_hole(data, container, levels):
    cells = [None, *(levels[hit] for hit in data["hit"][1:])]
    y, x = CONTAINERS[container](cells), data[X].to_numpy()
    fit = fi.fit(x, y, family="binomial", missing="drop")
    check(fit, oracle(data[1:], "hit", BINOMIAL))
    assert levels[0] is False or title(fit) == "y == 'yes'"
    with pytest.raises(fi.InputError, match=r"y has a missing value .* row 0"):
        fi.fit(x, y, family="binomial")


def test_the_declared_order_decides_and_unused_levels_do_not_count(data, tmp_path):
    result, order = oracle(data, 1 - data["hit"], BINOMIAL), ["maybe", "yes", "no"]
    table = pl.DataFrame(data).with_columns(pl.col("status").cast(pl.Enum(order)))
    data["status"] = pd.Categorical(data["status"], order)
    path, frame = saved(data, tmp_path / "d.parquet"), lazy(data)
    for fit in (
        *(fi.fit(own[X], own["status"], family="binomial") for own in (data, table, frame)),
        fi.fit_formula("status ~ a + b", data, family="binomial"),
        fi.fit_file(path, "status", X, family="binomial"),
    ):
        check(fit, result)
        assert title(fit) == title(fi.refit(fit, [0])) == "status == 'no'"


def test_partitions_that_hold_one_outcome_or_none(data):
    data = data.sort_values("hit", ascending=False, ignore_index=True)
    data.loc[:24, "status"] = None
    frame = lazy(data, 8)
    fit = fi.fit(frame[X], frame["status"], family="binomial", missing="drop")
    check(fit, oracle(data[25:], "hit", BINOMIAL))


def test_outcomes_in_files(data, tmp_path):
    data["code"], data["flag"] = data["hit"] + 1, data["hit"] == 1
    result, path = oracle(data, "hit", BINOMIAL), saved(data, tmp_path / "d.csv")
    for options, name in (
        ({"response": "status", "predictors": X}, "status == 'yes'"),
        ({"response": "flag", "predictors": X}, "flag"),
        ({"response": "code", "predictors": X, "categorical": "code"}, "code == 2"),
        ({"formula": "status ~ a + b"}, "status == 'yes'"),
        ({"formula": "status ~ a + I(b + 0 * mean(b))"}, "status == 'yes'"),
        ({"formula": "status == 'yes' ~ a + b"}, "status == 'yes'"),
        ({"formula": "factor(code) ~ a + b"}, "factor(code) == 2"),
    ):
        fit = fi.fit_file(path, family="binomial", **options)
        check(fit, result)
        assert title(fit) == name


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_outcomes_go_by_their_codes(data, tmp_path, suffix):
    table, path = data[X].assign(y=data["hit"] + 1.0), tmp_path / f"d.{suffix}"
    table.loc[0, "y"] = np.nan
    write = getattr(pyreadstat, f"write_{suffix}")
    write(table, path, variable_value_labels={"y": {1: "well", 2: "ill"}})
    for options in ({"response": "y"}, {"formula": "y ~ a + b"}):
        with pytest.warns(fi.InfluenceWarning, match="Dropped 1 of 200"):
            fit = fi.fit_file(path, family="binomial", **options)
        check(fit, oracle(data[1:], "hit", BINOMIAL))
        assert title(fit) == "y == 'ill'"


@pytest.mark.parametrize("source", ["arrays", "formula", "file", "dask"])
def test_responses_that_do_not_suit_the_family(data, tmp_path, source):
    def fit(y, family):
        table = data[X].assign(y=y)
        if source == "file":
            return fi.fit_file(saved(table, tmp_path / "d.csv"), "y", family=family)
        if source == "formula":
            return fi.fit_formula("y ~ a + b", table, family=family)
        table = lazy(table) if source == "dask" else table
        return fi.fit(table[X], table["y"], family=family)

    with pytest.raises(fi.InputError, match="3 categories, 'maybe', 'no', 'yes'"):
        fit(data["status"].mask(data.index == 150, "maybe"), "binomial")
    where = "line 152" if source == "file" else "row 150"
    with pytest.raises(fi.InputError, match=f"is 2 in {where}"):
        fit(1 + (data.index >= 150), "binomial")
    with pytest.raises(fi.InputError, match=f"is -1 in {where}"):
        fit(data["count"].mask(data.index == 150, -1), "poisson")
    with pytest.raises(fi.InputError, match=r'number.* family="binomial" \(--family binomial\)'):
        fit(data["status"], None)


def test_one_outcome_alone(data):
    with pytest.raises(fi.InputError, match="'y' is 'no' in every complete row"):
        fi.fit(data[X], ["no"] * 200, family="binomial")


def test_successes_and_failures(data, tmp_path):
    formula = "cbind(count, miss) ~ a + b"
    data["w"] = 1 + data["firm"]
    data.loc[0, ["count", "miss"]] = 0
    counts, law = data[["count", "miss"]][1:], sm.families.Binomial()  # which keeps the trials
    result = oracle(data[1:], counts, law, var_weights=data["w"][1:])
    path = saved(data, tmp_path / "d.csv")
    for fit in (
        fi.fit_formula(formula, data, "w", family="binomial"),
        fi.fit_file(path, formula=formula, weights="w", family="binomial"),
    ):
        check(fit, result)
        assert fi.influence(fit)["status"][0] == "zero_weight"
    with pytest.raises(fi.InputError, match=r"one column .*binomial"):
        fi.fit_formula(formula, data)
    with pytest.raises(fi.InputError, match="trials as weights"):
        fi.fit(data[X], data[["count", "miss"]], family="binomial")
    data.loc[9, ["count", "miss"]] = 1, -1  # which add up to no trials
    with pytest.raises(fi.InputError, match=r"is -1 in line 11.* neither below 0"):
        fi.fit_file(saved(data, path), formula=formula, family="binomial")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_of_several_blocks(tmp_path, suffix):
    data = made_up(140_000)
    path = saved(data[[*X, "t", "firm", "status"]], tmp_path / f"d.{suffix}")
    options = {"family": "binomial", "link": "probit"}
    fit = fi.fit_file(path, "status", cluster="firm", offset="t", **options)
    held = fi.fit(data[X], data["hit"], cluster=data["firm"], offset=data["t"], **options)
    assert_allclose([fit.coef, fit.stderr], [held.coef, held.stderr], rtol=1e-8)
    assert_allclose(fi.influence(fit)["cooks_d"], fi.influence(held)["cooks_d"], rtol=1e-6)


@pytest.mark.parametrize(("y", "family"), [("status", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_with_absorbed_effects(data, tmp_path, y, family, suffix):
    path = saved(data, tmp_path / f"d.{suffix}")
    fit = fi.fit_file(path, y, X, absorb="firm", offset="t", family=family)
    x = np.column_stack([data[X], np.eye(5)[data["firm"]]])
    endog, law = (data["hit"], BINOMIAL) if y == "status" else (data[y], POISSON)
    result = sm.GLM(endog, x, law, offset=data["t"]).fit(tol=1e-13)
    assert_allclose([fit.coef, fit.stderr], [result.params[:2], result.bse[:2]], rtol=1e-6)
    leverage = result.get_influence(observed=False).hat_matrix_diag
    assert_allclose(fi.influence(fit, ["leverage"])["leverage"], leverage, rtol=1e-6)


def test_on_a_cluster(data):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster):
        frame, x = lazy(data), da.from_array(data[X].to_numpy(), 70)
        fit = fi.fit(frame[X], frame["status"], family="binomial", offset=frame["t"])
        result = oracle(data, "hit", BINOMIAL, offset=data["t"])
        check(fit, result)
        leverage = result.get_influence(observed=False).hat_matrix_diag
        assert_allclose(fi.influence(fit)["leverage"].compute(), leverage, rtol=1e-6)
        fit = fi.fit(x, data["count"].to_numpy(), family="poisson", cluster=data["firm"].to_numpy())
        held = fi.fit(data[X], data["count"], family="poisson", cluster=data["firm"])
        assert_allclose([fit.coef, fit.stderr], [held.coef, held.stderr], rtol=1e-8)


def test_the_command_line(data, tmp_path, capsys):
    path = saved(data[[*X, "t", "status"]], tmp_path / "d.csv")
    model = ["-y", "status", "--family", "binomial", "--link", "cloglog", "--offset", "t"]
    assert main(["screen", str(path), *model, "--format", "json"]) == 0
    fit = json.loads(capsys.readouterr().out)["fit"]
    law = sm.families.Binomial(sm.families.links.CLogLog())
    result = oracle(data, "hit", law, offset=data["t"])
    assert_allclose(
        [*fit["coef"].values(), fit["deviance"]], [*result.params, result.deviance], 1e-5
    )
    about = [fit[key] for key in ("response", "family", "link", "dispersion")]
    assert about == ["status == 'yes'", "binomial", "cloglog", 1]


def test_a_formula_passed_to_fit(data):
    with pytest.raises(fi.InputError, match=r"fit_formula\('hit ~ a', data\)"):
        fi.fit("hit ~ a", data)


@pytest.mark.parametrize("role", ["absorb", "cluster"])
def test_labels_that_are_spelled_nearly_alike(data, tmp_path, role):
    data["firm"] = np.array(["North", "north.", "South", "East", "West"])[data["firm"]]
    with pytest.raises(fi.InputError, match=r"'North', 'north\.'.* spell them alike"):
        fi.fit_file(saved(data, tmp_path / "d.csv"), "count", X, **{role: "firm"})
