"""Exports are imported when they are first used, and a kernel loads without the compiler."""

import ast
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import fastinfl as fi


def python(code, given=b""):
    line = [sys.executable, "-c", code]
    return subprocess.run(line, input=given, stdout=subprocess.PIPE, check=True).stdout.split()


def test_type_checkers_see_the_objects_that_users_get():
    tree = ast.parse(Path(fi.__file__).with_suffix(".pyi").read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    declared = {alias.name: node.module for node in imports for alias in node.names}
    assert sorted(declared) == fi.__all__
    everything = {}
    exec("from fastinfl import *", everything)
    for name, module in declared.items():
        home = importlib.import_module(f"fastinfl.{module or name}")
        assert everything[name] is (getattr(home, name) if module else home)


def test_a_bare_import_loads_little_and_lists_everything():
    code = "import sys, fastinfl as fi; print('numba' in sys.modules, *dir(fi))"
    loaded, *names = map(bytes.decode, python(code))
    assert loaded == "False"
    assert set(fi.__all__) <= set(names)
    with pytest.raises(AttributeError, match="fitt"):
        fi.fitt  # noqa: B018


def test_a_first_result_loads_only_what_it_needs():
    code = (
        "import sys, fastinfl as fi; fi.influence(fi.fit([1, 2, 3, 4], [1, 3, 2, 5]));"
        "print(*sys.modules); assert callable(fi.plot.leave_out)"
    )
    fi.influence(fi.fit([1, 2, 3, 4], [1, 3, 2, 5]))  # fills the cache
    unneeded = {b"fastinfl.plot", b"fastinfl.subsets", b"numba.np.arrayobj"}
    assert not unneeded & set(python(code))


def test_a_new_process_unpickles_a_function_and_a_fit():
    fit = fi.fit([1, 2, 3, 4], [1, 3, 2, 5])
    code = "import pickle, sys; f, fit = pickle.load(sys.stdin.buffer); print(f(fit)['cooks_d'][0])"
    (printed,) = python(code, pickle.dumps((fi.influence, fit)))
    assert float(printed) == fi.influence(fit)["cooks_d"][0]


def test_the_result_of_another_package_needs_no_other_import():
    pytest.importorskip("statsmodels")
    code = (
        "from statsmodels.regression.linear_model import OLS\n"
        "from fastinfl.measures.influence import influence\n"
        "print(influence(OLS([1.0, 3, 2, 5], [1.0, 2, 3, 4]).fit())['leverage'][0])"
    )
    assert float(python(code)[0]) == pytest.approx(1 / 30)
