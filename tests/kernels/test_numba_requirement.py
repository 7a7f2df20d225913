"""The kernels use private names of Numba, so only releases that were tried may be installed."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
BUILD_HOOK = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["hooks"]["custom"]


@pytest.mark.parametrize("table", [PROJECT["project"], BUILD_HOOK], ids=["run", "build"])
def test_numba_is_capped_and_llvmlite_declared(table):
    allowed = {need.name: need.specifier for need in map(Requirement, table["dependencies"])}
    assert list(allowed["numba"].filter(["0.68.1", "0.69.0", "1.0"])) == ["0.68.1"]
    assert "llvmlite" in allowed
