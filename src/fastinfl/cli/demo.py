"""A tour that needs no download and no extra.

Humphreys's (1978) measurements, as in Rousseeuw and Leroy (1987), Robust Regression and Outlier
Detection, p. 27.
"""

import numpy as np

from ..deletion.budget import clock
from ..executor import Executor
from ..fitting.constructors import fit
from ..measures.influence import influence
from ..measures.screen import BONFERRONI
from ..outlier_detection.outliers import outliers
from ..reporting.sections import Section
from ..text import p_value, wrap

GIANTS = [11, 20, 30, 34]  # counted from 1
TEMPERATURE = [
    4.37, 4.56, 4.26, 4.56, 4.30, 4.46, 3.84, 4.57, 4.26, 4.37, 3.49, 4.43, 4.48, 4.01, 4.29, 4.42,
    4.23, 4.42, 4.23, 3.49, 4.29, 4.29, 4.42, 4.49, 4.38, 4.42, 4.29, 4.38, 4.22, 3.48, 4.38, 4.56,
    4.45, 3.49, 4.23, 4.62, 4.53, 4.45, 4.53, 4.43, 4.38, 4.45, 4.50, 4.45, 4.55, 4.45, 4.42,
]  # fmt: skip
LIGHT = [
    5.23, 5.74, 4.93, 5.74, 5.19, 5.46, 4.65, 5.27, 5.57, 5.12, 5.73, 5.45, 5.42, 4.05, 4.26, 4.58,
    3.94, 4.18, 4.18, 5.89, 4.38, 4.22, 4.42, 4.85, 5.02, 4.66, 4.66, 4.90, 4.39, 6.05, 4.42, 5.10,
    5.22, 6.29, 4.34, 5.62, 5.10, 5.22, 5.18, 5.57, 4.62, 5.06, 5.34, 5.34, 5.54, 4.98, 4.50,
]  # fmt: skip
_ALPHA = 0.05  # the customary level
# The made-up trips: one depot in twenty gives miles, and a few scattered entries slip a decimal.
_TRIPS, _FURTHER_PREDICTORS = 1_000_000, 8
_LITRES_PER_KM, _KM_PER_MILE = 0.3, 1.609344
_IN_MILES, _SLIPPED = np.arange(600_000, 650_000), np.arange(12_345, 600_000, 30_000)


def _say(sentences: str) -> None:
    print("\n".join([*wrap(sentences), ""]), flush=True)


def _show(title: str, cells: list[list[str]], left: int = 1) -> None:
    print("\n".join([*Section(title, cells, left).lines(), ""]), flush=True)


def _stars() -> None:
    model = fit(TEMPERATURE, LIGHT)
    single, found = influence(model, ["studentized_external", BONFERRONI]), outliers(model, _ALPHA)
    cells = [["star", "known as", "verdict", "t, one at a time", "robust residual"]]
    for row in sorted(found.suspects, key=lambda row: -abs(found["robust_residual"][row])):
        known = "giant" if row + 1 in GIANTS else ""
        verdict = "outlier" if row in found.rows else "doubtful"
        residuals = single["studentized_external"][row], found["robust_residual"][row]
        cells.append([str(row + 1), known, verdict, *(f"{value:.1f}" for value in residuals)])
    _show(
        "1. Light against temperature, for the 47 stars of CYG OB1 (Rousseeuw and Leroy, 1987)",
        cells,
        3,
    )
    _say(
        f"Tested one at a time, {(single[BONFERRONI] < _ALPHA).sum()} stars are outliers: the "
        f"giants hide each other. Tested together by outliers(), {len(found.rows)} are "
        f"(p {p_value(found.p_value)}). With them the slope is {model.coef[1]:+.2f}; without "
        f"them it is {found.fit.coef[1]:+.2f}."
    )


def _trips() -> tuple[np.ndarray, np.ndarray]:
    """The distance and further facts of lorry trips, and the fuel used, with two faults."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_TRIPS, 1 + _FURTHER_PREDICTORS))
    X[:, 0] = rng.uniform(120, 400, _TRIPS)
    fuel = _LITRES_PER_KM * X[:, 0] + X[:, 1:].sum(axis=1) + rng.normal(5, 1.2, _TRIPS)
    X[_IN_MILES, 0] /= _KM_PER_MILE
    fuel[_SLIPPED] *= 10
    return X, fuel


def _million() -> None:
    X, fuel = _trips()
    model = fit(X, fuel)
    start = clock()
    single = np.flatnonzero(influence(model, [BONFERRONI])[BONFERRONI] < _ALPHA)
    middle = clock()
    found = outliers(model, _ALPHA)
    end = clock()

    kinds = {
        "a decimal slipped in the fuel": _SLIPPED,
        "a depot gave miles, not km": _IN_MILES,
        "no fault": np.delete(np.arange(_TRIPS), np.r_[_SLIPPED, _IN_MILES]),
    }
    cells = [["fault", "rows", "found one at a time", "found by outliers()"]]
    for name, rows in kinds.items():
        counts = len(rows), np.isin(single, rows).sum(), np.isin(found.rows, rows).sum()
        cells.append([name, *(f"{count:,}" for count in counts)])
    cells.append(["seconds, after the fit", "", f"{middle - start:.2f}", f"{end - middle:.2f}"])
    columns = f"distance and {_FURTHER_PREDICTORS} more columns"
    _show(f"2. Fuel against {columns}, for {_TRIPS:,} made-up lorry trips", cells)
    _say(
        f"A km truly takes {_LITRES_PER_KM:.3f} litres. The fit to all rows says "
        f"{model.coef[1]:.3f}, and the fit without the outliers {found.fit.coef[1]:.3f}. Both "
        f"tests are at level {_ALPHA:g} for all rows together. Threads: {Executor().workers}."
    )


def run_demo() -> None:
    """Print the tour."""
    _stars()
    _million()
    print("On your own data: fastinfl report FILE --response COLUMN")
