"""The fewest rows that a sign or a significance hangs on."""

import math
from dataclasses import dataclass

import numpy as np

from .. import text
from ..errors import InputError, check_choice, check_level, check_number
from ..executor import Executor
from ..model.fit import Fit, model_of
from ..model.model import Model
from .greedy import find_rows
from .proof import prove
from .stepping import find_by_refits
from .target import Target

_MAX_FRACTION, _TIME_LIMIT = 0.5, 1.5
TARGETS = ("sign", "significance", "reversal")
_DEEDS = {
    "flip": "flips the sign of {}",
    "lose": "makes {} insignificant",
    "gain": "makes {} significant",
    "reversal": "makes {} significant with the opposite sign",
}


@dataclass(frozen=True, repr=False, eq=False)
class Overturn:
    """The result of `overturn`. It prints as a few sentences.

    Attributes
    ----------
    found : bool
        Whether any rows were found.
    rows, labels : numpy.ndarray
        Their ascending positions and their labels; empty if there are none.
    coef, p_value : float
        From a real refit without them; NaN if there are none.
    lower_bound : int
        No subset of fewer rows than this does it.
    minimal : bool
        Whether rows were found, and as few as ``lower_bound``.
    """

    found: bool
    rows: np.ndarray
    labels: np.ndarray
    coef: float
    p_value: float
    lower_bound: int
    minimal: bool
    _account: str = ""

    def __repr__(self) -> str:
        return "\n".join(text.wrap(self._account))


def _targets(model: Model, j: int, conclusion: str, alpha: float) -> list[Target]:
    if not model.sigma:
        raise InputError(
            "The fit is exact, so no deletion moves it. Check that y is not made of X."
        )
    sign = math.copysign(1.0, model.coef[j])
    zero = abs(model.coef[j]) <= model.solution.root_noise * model.unit_errors[j]
    if zero and conclusion != "significance":
        raise InputError(f"{model.names[j]!r} is zero and has no sign. Use scan to move it.")
    if conclusion == "sign":
        return [Target("flip", j, -sign, alpha)]
    if np.isnan(model.p_values[j]):
        raise InputError(
            f"{model.names[j]!r} has no {model.covariance.kind} error. Use another vcov."
        )
    if conclusion == "reversal":
        return [Target("gain", j, -sign, alpha)]
    if model.p_values[j] < alpha:
        return [Target("lose", j, -sign, alpha)]
    return [Target("gain", j, sign, alpha), Target("gain", j, -sign, alpha)]


def _rows(count: int) -> str:
    return f"{count:,} row" + "s" * (count != 1)


def _result(
    model: Model, target: Target, rows: np.ndarray | None, bound: int, most: int, run: Executor
) -> tuple[Overturn, str]:
    j = target.coefficient
    reverses = target.kind == "gain" and target.toward * model.coef[j] < 0
    deed = _DEEDS["reversal" if reverses else target.kind].format(text.printable(model.names[j]))
    deed += "" if target.kind == "flip" else f" at level {target.alpha:g}"
    if rows is None:
        said = [f"No deletion of up to {_rows(most)} {deed}. That is proved."]
        if bound <= most:
            said = [
                f"Found no deletion of up to {_rows(most)} that {deed}.",
                f"One may exist, but it would take at least {_rows(bound)}.",
            ]
        nothing = np.empty(0, np.int64)
        account = " ".join(said)
        return Overturn(False, nothing, nothing, math.nan, math.nan, bound, False, account), account
    rest, labels = model.without(rows, run), model.source.labels(rows)
    heading = "Rows" if labels is None or model.source.first_row else "Labels"
    labels = np.asarray(rows if labels is None else labels)
    coef, p_value, minimal = float(rest.coef[j]), float(rest.p_values[j]), bound == len(rows)
    said = [
        f"Deleting {len(rows):,} of {_rows(model.n)} ({100 * len(rows) / model.n:.2g}%) {deed}:",
        f"from {model.coef[j]:.4g} (p {text.p_value(model.p_values[j], 3)})",
        f"to {coef:.4g} (p {text.p_value(p_value, 3)}).",
        "No fewer rows do." if minimal else f"Fewer may do, but it takes at least {bound:,}.",
        f"{heading}: {text.label(labels)}.",
    ]
    account = " ".join(said)
    return Overturn(True, rows, labels, coef, p_value, bound, minimal, account), account


def overturn(
    fit: Fit,
    coef: str | int,
    target: str = "sign",
    alpha: float = 0.05,
    max_fraction: float = _MAX_FRACTION,
    time_limit: float = _TIME_LIMIT,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Overturn:
    """Find few rows whose deletion overturns the conclusion about a coefficient.

    Deletions that lose a coefficient do not count; those that empty an absorbed level do. The
    test is that of the fit's ``vcov``.

    Parameters
    ----------
    fit : Fit
    coef : str or int
        The coefficient's name or position.
    target : {"sign", "significance", "reversal"}
        Flip its sign; carry its two-sided t test across ``alpha`` from whichever side it is on; or
        make it significant with the opposite sign.
    alpha : float
    max_fraction : float
        The largest share of the rows to delete.
    time_limit : float
        Seconds to spend, after the search, on proving that fewer rows do not do.
    workers, progress
        As in `fit`.

    Returns
    -------
    Overturn
        With ``found``, ``rows``, ``labels``, ``coef``, ``p_value``, ``lower_bound`` and
        ``minimal``. If none are found, ``rows`` is empty, and only ``lower_bound`` is a claim.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> flip = fi.overturn(fit, "x1")
    >>> flip.rows, round(flip.coef, 3), flip.minimal
    (array([6, 7]), 1.314, True)
    """
    arguments = target, alpha, max_fraction, time_limit, workers, progress
    return overturn_with_account(fit, coef, *arguments)[0]


def overturn_with_account(
    fit: Fit,
    coef: str | int,
    target: str,
    alpha: float,
    max_fraction: float = _MAX_FRACTION,
    time_limit: float = _TIME_LIMIT,
    workers: int | None = None,
    progress: bool | None = None,
) -> tuple[Overturn, str]:
    """The result of `overturn`, and its sentences on one line."""
    model = model_of(fit)
    j, run = model.coefficient(coef), Executor(workers, progress)
    check_choice("target", target, TARGETS)
    share = check_number("max_fraction", max_fraction, 1.0, closed=True)
    limit = check_number("time_limit", time_limit, math.inf, closed=True)
    targets = _targets(model, j, target, check_level("alpha", alpha))
    most = smaller = min(int(share * model.n + 1e-9), model.df_resid - 1)
    rows = None
    with run.bar("Overturning", len(targets) + 1) as advance:
        quiet = Executor(run.workers, False)
        for each in targets:
            find = find_rows if each.is_classical(model) and not model.effects else find_by_refits
            found = find(model, each, smaller, quiet) if smaller else None
            if found is not None:
                rows, smaller = found, len(found) - 1
            advance(1)
        bound, fewer = prove(model, targets, smaller, limit, quiet)
    return _result(model, targets[0], rows if fewer is None else fewer, bound, most, run)
