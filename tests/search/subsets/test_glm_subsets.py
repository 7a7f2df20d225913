"""Subsets and groups of generalized linear models, against refits by a naive twin."""

import itertools
import json

import naive
import numpy as np
import pytest
from cases import GLM_KINDS, SIX, glm_fit, glm_sample, with_constant
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.cli.main import main
from fastinfl.measures import groups
from fastinfl.search.subsets import confirming

NAMES = ("cooks_d", "deviance_change", "f", "dfbeta", "dfbetas")


def assert_refits(table, subsets, *problem, columns=slice(None)):
    expected = [naive.glm_subset(*problem, subset) for subset in subsets]
    for name in NAMES:
        values = np.array([one[name] for one in expected])
        values = values[:, columns] if values.ndim == 2 else values
        assert_allclose(table[name], values, rtol=1e-5, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(("family", "link"), GLM_KINDS)
def test_joint_and_groups_equal_refits(family, link):
    x, y, w, offset = glm_sample(family, link)
    fit = glm_fit(x, y, w, offset, family=family, link=link)
    problem = with_constant(x), y, w, offset, family, link
    subsets = [[0, 5, 9], [3, 4, 60]]
    assert_refits(fi.joint(fit, subsets), subsets, *problem)
    labels = np.arange(len(y)) % 4
    found = fi.groups(fit, labels)
    assert_refits(found, [np.flatnonzero(labels == g) for g in range(4)], *problem)
    assert found["refitted"].all()
    assert found["leverage"].sum() == pytest.approx(3)

    singles, rows = fi.joint(fit, [[2], [7]]), fi.influence(fit, ["cooks_d", "dfbeta"])
    for name in ("cooks_d", "dfbeta"):
        assert_allclose(singles[f"one_step_{name}"], rows[name][[2, 7]])


def test_the_poisson_case():
    found = fi.joint(fi.fit(SIX, [1, 3, 2, 5, 4, 9], family="poisson"), [5])
    assert found["dfbeta"][0, 1] == pytest.approx(0.077791, abs=1e-6)
    assert found["one_step_dfbeta"][0, 1] == pytest.approx(0.075767, abs=1e-6)
    assert not [name for name in found if name.startswith("p_")]


def test_separation_is_a_finding():
    fit = fi.fit(SIX, [0, 0, 1, 0, 1, 1], family="binomial")
    found = fi.joint(fit, [2])
    assert found["status"][0] == "separated"
    assert np.isnan(found["dfbeta"]).all()
    assert found["one_step_cooks_d"][0] == pytest.approx(0.71087, abs=1e-5)
    assert list(fi.groups(fit, list("abcdab"))["status"]) == ["ok", "ok", "separated", "separated"]
    singles = fi.scan(fit, 1, "cooks_d")
    assert_array_equal(singles["rows"][:2, 0], [2, 3])
    assert (singles.separated, singles.complete, len(singles)) == (2, True, 6)
    pairs = fi.scan(fit, 2, top=4)
    assert list(pairs["status"]) == ["separated", "separated", "ok", "ok"]
    assert "all refitted; 9 separated" in repr(pairs)


def test_separation_is_found_among_many_rows():
    x = np.linspace(-1, 1, 400)
    y = 1 * (x > 0)
    y[[190, 230]] = 1, 0
    found = fi.scan(fi.fit(x, y, family="binomial"), 2, "coef", top=2, coef=1)
    assert (found["rows"][0].tolist(), found["status"][0]) == ([190, 230], "separated")
    assert not found.complete


@pytest.mark.parametrize("by", confirming.BY)
@pytest.mark.parametrize(("family", "link"), [GLM_KINDS[0], GLM_KINDS[6]])
def test_scans_rank_by_refits(by, family, link, monkeypatch):
    x, y, w, offset = glm_sample(family, link, 14)
    fit = glm_fit(x, y, w, offset, family=family, link=link)
    problem = with_constant(x), y, w, offset, family, link
    pairs = np.array(list(itertools.combinations(range(1, 14), 2)))
    every = [naive.glm_subset(*problem, pair) for pair in pairs]
    keys = np.array([one["dfbeta"][1] if by == "coef" else one[by] for one in every])
    best = pairs[np.argsort(-keys)[:3]]
    options = {"coef": "a", "direction": "decrease"} if by == "coef" else {}

    found = fi.scan(fit, 2, by, 3, exclude=[0], **options)
    assert (found.complete, found.evaluated, found.total) == (True, 78, 78)
    assert_array_equal(found["rows"], best)
    assert_refits(found, best, *problem)

    monkeypatch.setattr(confirming, "_SECONDS", 0.0)
    found = fi.scan(fit, 2, by, 3, exclude=[0], **options)
    assert not found.complete
    assert "INCOMPLETE: 9 refitted" in repr(found)
    assert_refits(found, found["rows"], *problem)
    assert_array_equal(found["rows"][0], best[0])


def test_a_large_fit_is_filtered_and_still_refitted():
    x, y, w, offset = glm_sample("poisson", "log", 110_000)
    y[[5, 70_000]] = 200
    found = fi.scan(glm_fit(x, y, w, offset, family="poisson"), 2, top=1)
    assert_array_equal(found["rows"], [[5, 70_000]])
    assert_refits(found, found["rows"], with_constant(x), y, w, offset, "poisson", "log")


def test_a_time_limit_leaves_only_refits():
    x, y, w, offset = glm_sample("poisson", "log", 300)
    fit = glm_fit(x, y, w, offset, family="poisson")
    with pytest.warns(fi.InfluenceWarning, match="time limit"):
        found = fi.scan(fit, 3, top=2, method="exhaustive", time_limit=0.05)
    assert len(found)
    assert not found.complete
    assert_refits(found, found["rows"], with_constant(x), y, w, offset, "poisson", "log")
    with pytest.raises(fi.InputError, match="would refit"):
        fi.scan(fit, 3, method="exhaustive")


def test_only_the_leading_of_many_groups_are_refitted(monkeypatch):
    x, y, w, offset = glm_sample("poisson", "log", 80)
    y[11] = 60
    fit = glm_fit(x, y, w, offset, family="poisson")
    monkeypatch.setattr(groups, "SECONDS", 0.0)
    found, rows = fi.groups(fit, np.arange(80)), fi.influence(fit)
    rough = ~found["refitted"]
    assert (rough.sum(), rough[11]) == (50, False)
    assert "30 leading by refits" in repr(found)
    assert_allclose(found["cooks_d"][rough], rows["cooks_d"][rough])
    assert_allclose(found["deviance_change"][rough], rows["studentized_external"][rough] ** 2)
    assert found["cooks_d"][11] != pytest.approx(rows["cooks_d"][11], rel=1e-3)


@pytest.mark.parametrize(("family", "link"), [GLM_KINDS[0], GLM_KINDS[4]])
def test_absorbed_effects_equal_refits_with_dummies(family, link):
    x, y, w, offset = glm_sample(family, link)
    level = np.arange(len(y)) % 4
    fit = glm_fit(x, y, w, offset, family=family, absorb=level)
    full = np.column_stack([with_constant(x), level[:, None] == [1, 2, 3]])
    problem = full, y, w, offset, family, link
    found = fi.scan(fit, 2, "cooks_d", top=2)
    assert_refits(found, found["rows"], *problem, columns=slice(1, 3))

    found, kept = fi.groups(fit, level), level < 3
    assert set(found["status"]) == {"level_emptied"}
    assert np.isnan(found["cooks_d"]).all()
    rest = naive.glm_coef(full[kept, :-1], y[kept], w[kept], offset[kept], family, link)
    move = fit.coef - rest[1:3]
    assert_allclose(found["dfbeta"][3], move, rtol=1e-6)
    information = np.linalg.inv(fit.covariance)
    assert_allclose(found["partial_cooks_d"][3], move @ information @ move / 2, rtol=1e-6)


@pytest.mark.parametrize("held", [True, False])
def test_files_and_dask_give_the_same(held, tmp_path, monkeypatch):
    if not held:
        monkeypatch.setattr("fastinfl.design.memory._MOST_HELD", 0)
    pl, da = pytest.importorskip("polars"), pytest.importorskip("dask.array")
    x, y, _, _ = glm_sample("poisson", "log")
    labels = 1 - np.arange(len(y)) % 2
    problem = with_constant(x), y, np.ones(len(y)), np.zeros(len(y)), "poisson", "log"
    pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y, "g": labels}).write_csv(tmp_path / "in.csv")
    filed = fi.fit_file(tmp_path / "in.csv", "y", ["a", "b"], family="poisson")
    assert_refits(fi.groups(filed, "g"), [labels == 0, labels == 1], *problem)
    found = fi.scan(filed, 2, top=1)
    assert_refits(found, found["rows"], *problem)
    panel = fi.fit_file(tmp_path / "in.csv", "y", ["a", "b"], family="poisson", absorb="g")
    dummies = np.column_stack([problem[0], labels]), *problem[1:]
    assert_refits(fi.joint(panel, [3, 4]), [[3, 4]], *dummies, columns=slice(1, 3))
    lazy = fi.fit(da.from_array(x, (40, 2)), da.from_array(y, 40), family="poisson")
    assert_refits(fi.joint(lazy, [1, 50]), [[1, 50]], *problem)


def test_edges():
    y = [1, 3, 2, 5, 4, 9]
    fit = fi.fit(np.column_stack([SIX, SIX == 6]), y, family="poisson")
    assert fi.joint(fit, [5])["status"][0] == "singular"
    assert fi.groups(fit, [0] * 6)["status"][0] == "singular"
    found = fi.scan(fit, 1)
    assert (len(found), found.singular) == (5, 1)
    assert not len(fi.scan(fit, 1, exclude=range(5)))
    exact = fi.scan(fi.fit(SIX, 2**SIX, family="poisson"), 2, "cooks_d", time_limit=60)
    assert_allclose(exact["cooks_d"], np.zeros(15), atol=1e-12)
    for options in ({"by": "p_kept"}, {"max_p": 0.05}):
        with pytest.raises(fi.InputError, match="rests on least squares"):
            fi.scan(fit, **options)


@pytest.mark.parametrize("command", ["screen", "scan --size 1", "groups --group g"])
def test_commands(command, tmp_path, capsys):
    path = tmp_path / "six.csv"
    path.write_text("x,y,g\n1,0,a\n2,0,b\n3,1,c\n4,0,d\n5,1,a\n6,1,b\n")
    name, *options = command.split()
    line = [name, str(path), *options, "--formula", "y ~ x", "--family", "binomial"]
    assert main(line) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert ("found by one step" if name == "screen" else "from refits") in said
    assert not [word for word in ("bonferroni", "p-value") if word in said.lower()]
    assert main([*line, "--format", "json"]) == 0
    first = json.loads(capsys.readouterr().out)["results"][0]
    assert main(["outliers", str(path), *line[-4:]]) == 1
    assert "rests on least squares" in capsys.readouterr().err
    assert first["status"] == ("ok" if name == "screen" else "separated")
