"""Imports run one way, and only a few layers know what kind of model they hold."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastinfl as fi
from fastinfl.estimators.least_squares import LeastSquares
from fastinfl.executor import Executor
from fastinfl.fitting.fit import Fit, model_of
from fastinfl.model.estimator import Estimator

SOURCE = Path(fi.__file__).parent
# A layer imports only from those before it. The top-level modules come first.
LAYERS = [
    "kernels", "design", "io", "distributions", "model", "deletion", "variance", "estimators",
    "fitting", "measures", "search", "outlier_detection", "plot", "reporting", "cli",
]  # fmt: skip
MAY_ASK = set(LAYERS[: LAYERS.index("fitting") + 1])
KINDS = re.compile(r"classical|HC\d|CR\d|gaussian|(quasi)?(binomial|poisson)|gamma")


def nodes_of(layer):
    for path in (SOURCE / layer).rglob("*.py"):
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_runs_upward(layer):
    for path, node in nodes_of(layer):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(SOURCE).parts):
            names = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
            assert not set(names) & set(LAYERS[LAYERS.index(layer) + 1 :]), f"{path}:{node.lineno}"


@pytest.mark.parametrize("layer", [layer for layer in LAYERS if layer not in MAY_ASK])
def test_no_other_layer_asks_what_kind_of_model_it_holds(layer):
    for path, node in nodes_of(layer):
        if isinstance(node, ast.Attribute) and node.attr in ("effects", "state"):
            assert ast.unparse(node.value) in ("sums", "self"), f"{path}:{node.lineno}"
        if isinstance(node, ast.Compare):
            words = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant)]
            assert not any(KINDS.fullmatch(str(word)) for word in words), f"{path}:{node.lineno}"


def test_no_test_imports_another():
    for path in Path(__file__).parent.rglob("*.py"):
        assert not re.search(r"(?m)^\s*(from|import) test_", path.read_text("utf-8")), path


class Undeclared(Estimator):
    """Least squares that does not say so, as a new estimator would be."""

    def fit(self, spec, run):
        return LeastSquares().fit(spec, run)


def test_a_new_estimator_gets_refits_and_no_proof():
    x, y = np.random.default_rng(0).normal(size=(2, 300))
    known = fi.fit(x, y + x / 2)
    new = Fit(replace(model_of(known).spec, estimator=Undeclared()).estimate(Executor()))
    calls = (
        lambda fit: fi.joint(fit, [1, 2]),
        lambda fit: fi.groups(fit, np.arange(300) % 7),
        lambda fit: fi.scan(fit, 2, "cooks_d", top=2),
    )
    for call in calls:
        ours, theirs = call(new), call(known)
        assert "p_f" not in ours
        for name in ("dfbeta", "cooks_d", "f"):
            assert_allclose(ours[name], theirs[name])
    assert not ours.complete
    bounds = [fi.overturn(fit, "x1", time_limit=0.05).lower_bound for fit in (new, known)]
    assert bounds[0] <= 2 < 10 < bounds[1]
