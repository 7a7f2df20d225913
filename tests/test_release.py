"""Programs written against commit 1133a66 keep working. Additions are allowed.

release_1133a66.json is what ``snapshot`` gave with that commit's source on the path. The report's
verdict is left out, since correcting a wrong result is no break.
"""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.cli.arguments import build_parser
from fastinfl.cli.main import main

PINNED = Path(__file__).with_name("release_1133a66.json")
MADE_BY_FUNCTIONS = ("Fit", "Table")  # their constructors were never for users
STEPS = np.arange(14.0)
DATA = pd.DataFrame(
    {
        "y": np.round(STEPS / 2 + 2 * np.sin(STEPS**2) + 9 * (STEPS == 11), 2),
        "x": np.round(STEPS + np.cos(3 * STEPS), 2),
        "z": STEPS * 5 % 7,
        "g": list("abcabcabcabcab"),
        "w": 1 + STEPS % 3,
    }
)
COMMANDS = {
    "report": [],
    "screen": [],
    "scan": ["--size", "2-3"],
    "groups": ["--group", "g"],
    "overturn": ["--coef", "z"],
}


def results():
    fit = fi.fit(DATA[["x", "z"]], DATA["y"], DATA["w"])
    line = fi.fit(DATA["x"], DATA["y"])
    every = [*fi.screen(fit).columns[1:-1], "dfbeta"]
    return {
        "fit": fit,
        "fit_formula": fi.fit_formula("y ~ np.log(z + 1) + x:z + g + C(z > 2)", DATA),
        "refit": fi.refit(fit, [11]),
        "influence": fi.influence(fit),
        "every measure": fi.influence(line, every[:24]),
        "flags": fi.influence(fit).flags(),
        "screen": fi.screen(fit, top=2),
        "joint": fi.joint(fit, [3, 11]),
        "scan": fi.scan(fit, 3, "cooks_d", top=2),
        "scan by coef": fi.scan(fit, 2, "coef", top=2, coef="x"),
        "groups": fi.groups(fit, DATA["g"]),
        "depth": fi.depth(fit),
        "evidence": fi.evidence(fit),
        "evidence_cutoffs": fi.evidence_cutoffs(20, 3),
        "detachment": fi.detachment(line, [11]),
        "overturn": fi.overturn(fit, "x", "significance", time_limit=60),
        "report": fi.report(fit),
        "GeneralizedF": fi.GeneralizedF([1, 3], 9),
    }


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in found]


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def signatures(found):
    callables = {f"plot.{name}": getattr(fi.plot, name) for name in fi.plot.__all__}
    owners = dict(found)
    for name in set(fi.__all__) - {"plot", "InputError", "InfluenceWarning"}:
        if name not in MADE_BY_FUNCTIONS:
            callables[name] = getattr(fi, name)
        if inspect.isclass(getattr(fi, name)):
            owners[f"class {name}"] = getattr(fi, name)
    for owner, thing in owners.items():
        for name in public(thing):
            if inspect.ismethod(member := getattr(thing, name)) or inspect.isfunction(member):
                callables[f"{owner}.{name}"] = member
    return {name: parameters(function) for name, function in callables.items()}


def options():
    [commands] = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        f"{command} {flag}": [repr(action.default), repr(action.nargs), list(action.choices or [])]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings
    }


def outputs():
    """The column names of each command's CSV, and the keys of its JSON."""
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        DATA.to_csv(data := Path(folder, "data.csv"), index=False)
        for command, more in COMMANDS.items():
            for out in (Path(folder, "out.csv"), Path(folder, "out.json")):
                model = ["--response", "y", "--predictors", "x,z"]
                assert main([command, str(data), *model, *more, "--out", str(out)]) == 0
            whole = json.loads(out.read_text())
            names[f"{command} csv"] = list(pd.read_csv(out.with_suffix(".csv")).columns)
            names[f"{command} json"] = list(whole)
            names[f"{command} json fit"] = list(whole["fit"])
            names[f"{command} json results"] = list(whole["results"][0])
    return names


def answers(found):
    values = {}
    for name, result in found.items():
        if isinstance(result, fi.Table):
            unpinned = ("_error", "_terms")  # they follow the rounding of the processor
            wanted = [column for column in result.columns if not column.endswith(unpinned)]
            values |= {f"{name}: {column}": result[column][-2:] for column in wanted}
        elif isinstance(result, fi.Fit):
            wanted = ["names", "coef", "stderr", "n", "rank", "sigma", "r_squared"]
            values |= {f"{name}: {field}": getattr(result, field) for field in wanted}
    flip = found["overturn"]
    values |= {
        "overturn": [len(flip.rows), flip.lower_bound, flip.minimal],
        "cutoffs": list(fi.cutoffs(138, 2).values()),
        "evidence_cutoffs": found["evidence_cutoffs"],
        "detachment": found["detachment"].distances,
        "power": fi.power(found["fit"], [0, 1], 3),
        "mahalanobis_depth": fi.mahalanobis_depth([1, 1], DATA[["x", "z"]].to_numpy()),
        "GeneralizedF": found["GeneralizedF"].sf([0.5, 4]),
    }
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def snapshot():
    found = results()
    names = {"exports": fi.__all__, "plots": fi.plot.__all__, **outputs()}
    for name, result in found.items():
        names[f"{name} attributes"] = public(result)
        if isinstance(result, fi.Table):
            names[f"{name} columns"] = result.columns
    return {
        "signatures": signatures(found),
        "options": options(),
        "names": names,
        "answers": answers(found),
    }


@pytest.fixture(scope="module")
def compare():
    then, now = json.loads(PINNED.read_text()), snapshot()
    return lambda part: [(key, old, now[part].get(key)) for key, old in then[part].items()]


def test_calls_keep_their_arguments(compare):
    for name, old, new in compare("signatures"):
        assert new is not None, name
        by_position = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert new[: len(by_position)] == by_position, name
        assert all(p in new for p in old), name
        assert all("_empty" not in p[2] for p in new if p not in old), name


def test_commands_keep_their_options(compare):
    for flag, (default, count, choices), new in compare("options"):
        assert new is not None, flag
        assert new[:2] == [default, count], flag
        assert set(choices) <= set(new[2]), flag


def test_no_name_is_lost(compare):
    for where, old, new in compare("names"):
        assert set(old) <= set(new), where


def test_answers_stay(compare):
    for name, old, new in compare("answers"):
        if np.asarray(old).dtype.kind == "f":
            assert_allclose(new, old, rtol=1e-8, atol=1e-12, err_msg=name)
        else:
            assert new == old, name
