"""A tour that needs no download and no extra."""

import sys

import numpy as np

from ..executor import Executor
from ..kernels.jit import clock
from ..model.constructors import fit
from ..present.report import report
from ..rows.influence import influence
from ..rows.screen import screen
from ..subsets.scan import scan
from ..table import Table
from ..text import wrap
from . import longley
from .results import section_of

_ROWS, _PREDICTORS = 1_000_000, 9
_TYPO, _FAR, _PAIR = 123_456, 500_000, [777_777, 888_888]
_COLUMNS = ["cooks_d", "studentized_external", "leverage", "outlier_p_bonferroni"]


def _say(sentences: str) -> None:
    print("\n".join(["", *wrap(sentences)]), flush=True)


def _show(table: Table, title: str, head: str, names: list[str]) -> None:
    print("\n".join(["", *section_of(table, title, head, names).lines()]), flush=True)


def _longley() -> None:
    model = fit(np.column_stack(list(longley.PREDICTORS.values())), longley.EMPLOYED)
    worst = screen(model, top=3)
    years = np.array(longley.YEARS)[worst["row"]]
    table = Table({name: worst[name] for name in _COLUMNS}, len(worst), title="", labels=years)
    _show(table, "Longley's 16 years of U.S. employment: the most influential", "year", _COLUMNS)


def _planted() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_ROWS, _PREDICTORS))
    X[_FAR, 0], X[_PAIR, 1] = 400, 1e7
    y = X.sum(axis=1) + rng.standard_normal(_ROWS)
    y[_TYPO] += 30
    y[_FAR] -= 20
    X[_PAIR[1]], y[_PAIR] = X[_PAIR[0]], y[_PAIR[0]] + 5e5
    return X, y


def _million() -> None:
    X, y = _planted()
    _say(
        f"Now {_ROWS:,} generated rows with {_PREDICTORS} predictors. Planted faults: a wrong "
        f"response in row {_TYPO}, a far and wrong point in row {_FAR}, and one wild record "
        f"entered twice, as rows {_PAIR[0]} and {_PAIR[1]}."
    )
    start = clock()
    model = fit(X, y)
    rows = influence(model)
    taken = clock() - start
    _show(screen(model, top=3), "The most influential rows", "row", _COLUMNS)
    cooks = rows["cooks_d"]
    _say(
        f"The fit and {len(rows.columns) - 1} measures of every row took {taken:.2f} s on "
        f"{Executor().workers} threads. The twins hide each other: "
        f"{(cooks > cooks[_PAIR[0]]).sum():,} rows have a larger Cook's distance, and their "
        "studentized residual is "
        f"{rows['studentized_external'][_PAIR[0]]:.2g}."
    )
    start = clock()
    pairs = scan(model, size=2, by="cooks_d", top=3)
    taken = clock() - start
    _show(pairs, "The most influential pairs", "rows", ["cooks_d", "f", "p_bonferroni"])
    _say(f"All {pairs.total:,} pairs were evaluated or ruled out in {taken:.2f} s.")
    print(f"\n{report(model)}")


def run_demo() -> None:
    """Print the tour."""
    print("The first run compiles the kernels, which can take a minute.", file=sys.stderr)
    _longley()
    _million()
