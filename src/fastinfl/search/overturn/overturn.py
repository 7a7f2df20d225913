"""The fewest rows that a sign or a significance hangs on."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ... import text
from ...deletion.conclusions import Tests
from ...fitting.fit import Fit, model_of
from ...model.quantities import Coefficient
from . import account
from .chance import Chance
from .finding import MAX_FRACTION, Finding, investigate
from .traits import shared_trait


@dataclass(frozen=True, repr=False, eq=False)
class Overturn:
    """The result of `overturn`. It prints as a few sentences.

    Attributes
    ----------
    found : bool
        Whether any rows were found.
    rows, labels : numpy.ndarray
        Their ascending positions and their labels; empty if there are none.
    coef, stderr, statistic, p_value : float
        From a real refit without them; NaN if there are none. The statistic is t, or in a joint
        test F, and such a test has no ``coef`` or ``stderr``.
    lower_bound : int
        No subset of fewer rows than this does it; of fewer groups, if groups were deleted.
    minimal : bool
        Whether rows were found, and as few rows or groups as ``lower_bound``.
    groups : numpy.ndarray or None
        The labels of the groups to which the rows belong; None unless ``groups`` was given.
    timed_out : bool
        Whether ``timeout`` passed before the question was settled.
    typical : numpy.ndarray
        The 5%, 50% and 95% points of the count that well-behaved data with the same X, estimate
        and error take, by a quick rule. NaN after a timeout, and for a joint test.
    p_typical : float
        The chance that such data take no more than these do, by the same rule. It is exact for
        least squares with classical errors.
    """

    found: bool
    rows: np.ndarray
    labels: np.ndarray
    coef: float
    p_value: float
    lower_bound: int
    minimal: bool
    _account: str = ""
    groups: np.ndarray | None = None
    timed_out: bool = False
    stderr: float = math.nan
    typical: np.ndarray = field(default_factory=lambda: np.full(3, np.nan))
    p_typical: float = math.nan
    statistic: float = math.nan

    def __repr__(self) -> str:
        return "\n".join(text.wrap(self._account))


def _rows_found(finding: Finding, gone: np.ndarray, chance: Chance | None) -> Overturn:
    model, question, rows = finding.model, finding.question, finding.groups.rows_of(gone)
    rest, named = question.deleter.held.without(rows, question.run), model.source.labels(rows)
    labels, after = np.asarray(rows if named is None else named), Tests.of(question.quantity, rest)
    groups = None if finding.groups.names is None else finding.groups.names[gone]
    heading = "Rows" if named is None or model.source.first_row else "Labels"
    trait = shared_trait(model, rows, question.run) if groups is None and chance else None
    deleted = (labels, heading) if groups is None else (groups, "Groups")
    said = [
        account.found(finding, rest, after, *deleted),
        account.in_common(trait, len(rows)),
        account.compared(chance, len(gone)) if chance else "",
    ]
    return Overturn(
        True, rows, labels, float(after.estimate), float(after.p_value), finding.bound,
        finding.bound == len(gone), " ".join(filter(None, said)), groups, finding.timed_out,
        float(after.stderr), statistic=float(after.f if question.quantity.is_joint else after.t),
    )  # fmt: skip


def _none_found(finding: Finding) -> Overturn:
    rows, names, said = np.empty(0, np.int64), finding.groups.names, account.nothing_found(finding)
    groups = None if names is None else names[:0]
    return Overturn(
        False, rows, rows, math.nan, math.nan, finding.bound, False, said, groups, finding.timed_out
    )


def result_of(finding: Finding) -> tuple[Overturn, str]:
    """The result for the user, and its sentences on one line."""
    chance, gone = finding.chance, finding.gone
    found = _none_found(finding) if gone is None else _rows_found(finding, gone, chance)
    if chance:
        found = replace(found, typical=chance.typical, p_typical=chance.p_value)
    return found, found._account  # noqa: SLF001 (its own module)


def overturn(
    fit: Fit,
    coef: Coefficient,
    target: str = "sign",
    alpha: float = 0.05,
    max_fraction: float = MAX_FRACTION,
    time_limit: float | None = None,
    *,
    groups: Any = None,
    timeout: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Overturn:
    """Find few rows, or few whole groups, whose deletion overturns a coefficient's conclusion.

    A deletion counts if this coefficient can still be estimated, whatever becomes of the others.
    The test is that of the fit's ``vcov``, and a deletion that leaves no test does not count.

    Parameters
    ----------
    fit : Fit
    coef : str, int, dict or list
        A coefficient, a contrast such as ``"lag1 - lag2"``, or anything else that `Fit.test` takes.
    target : {"sign", "significance", "reversal"}
        Flip its sign; carry its two-sided t test across ``alpha`` from whichever side it is on; or
        make it significant with the opposite sign. A joint test has only ``"significance"``.
    alpha : float
    max_fraction : float
        The largest share of the rows, or of the groups, to delete.
    time_limit : float, optional
        Seconds to spend, after the search, on proving that fewer rows do not do. By default the
        proof gets a fixed amount of work, about 1.5 seconds, so the result is always the same.
    groups : sequence or str, optional
        Delete whole groups. These are their labels, as in `fastinfl.groups`, so they may overlap.
    timeout : float, optional
        Seconds for the whole call. When they have passed it ends the step that it is in, refits
        without the best rows so far, and returns what is known.
    workers, progress
        As in `fit`.

    Returns
    -------
    Overturn
        With ``found``, ``rows``, ``labels``, ``groups``, ``coef``, ``stderr``, ``statistic``,
        ``p_value``, ``lower_bound``, ``minimal`` and ``timed_out``. If none are found, only
        ``lower_bound`` is a claim.
        ``typical`` and ``p_typical`` say whether it is more fragile than chance.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> flip = fi.overturn(fit, "x1")
    >>> flip.rows, round(flip.coef, 3), flip.minimal
    (array([6, 7]), 1.314, True)
    >>> fi.overturn(fit, "x1", groups=list("aabbccdd")).groups.tolist()
    ['d']
    """
    arguments = target, alpha, max_fraction, time_limit, groups, timeout, workers, progress
    return result_of(investigate(model_of(fit), coef, *arguments))[0]
