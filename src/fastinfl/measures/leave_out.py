"""The table of a coefficient without each group or row."""

from typing import Any

import numpy as np

from .. import text
from ..deletion.budget import Budget, check_memory
from ..deletion.deleter import deleter_of
from ..deletion.groups import Groups
from ..deletion.left_out import NO_STDERR, SECONDS, LeftOut, leave_each
from ..errors import check_level
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..model.model import Model
from ..model.quantities import Coefficient, read_quantity
from ..table import Table

_BYTES_A_ROW = 100  # its influence, its group and its clusters, at the least
_REASONS = {
    "singular": "{name} cannot be estimated without {units}: no other rows tell it from the "
    "other terms, as when that is the only treated unit.",
    "separated": "Without {units} the data are separated, so some coefficient is infinite.",
    "not_converged": "Without {units} the fit does not converge.",
    "no_spare_df": "Without {units} too few {what} are left.",
    NO_STDERR: "Without {units}, {name} has no standard error, and so no test.",
}


def unit_name(label: Any, kind: str) -> str:
    """Such as "Malta"; or "state 5", since a bare number or code says little."""
    name = text.label(label)
    is_word = len(name) > 3 and any(map(str.isalpha, name))
    return name if is_word else f"{text.printable(kind)} {name}"


def unit_phrase(found: LeftOut, at: np.ndarray) -> str:
    """Such as "any one of row 3 and row 8"."""
    kind = found.groups.column or found.groups.noun
    names = text.listed([unit_name(label, kind) for label in found.names(at[:3])], len(at))
    return f"any one of {names}" if len(at) > 1 else names


def explanations(found: LeftOut) -> list[str]:
    """Why some entries have no value."""
    name, said = text.printable(found.quantity.name), []
    what = "rows or levels" if found.model.random_terms else "rows"
    lacking = np.flatnonzero(found.is_exact & ((found.codes > 0) | np.isnan(found.after.t)))
    for status, reason in _REASONS.items():
        if len(at := lacking[found.status(lacking) == status]):
            said.append(reason.format(name=name, units=unit_phrase(found, at), what=what))
    return said


def approximation(found: LeftOut) -> str:
    """How many entries are exact, unless all are."""
    exact, noun, estimator = int(found.is_exact.sum()), found.groups.noun, found.model.estimator
    if not (others := len(found.groups) - exact):
        return ""
    first = f"{exact:,} {noun}s that matter most were"
    first = f"{noun} that matters most was" if exact == 1 else first
    how = f": they are found {estimator.shortcut}" if estimator.by_one_step else ""
    said = f"The {first} left out exactly. The values of the other {others:,} are approximate{how}."
    if unchecked := np.count_nonzero(found.unchecked):
        said += f" Of those, {unchecked:,} may change the conclusion."
    return said


def heading(found: LeftOut) -> str:
    name, groups = text.printable(found.quantity.name), found.groups
    return f"{name} without each {text.printable(groups.column or groups.noun)}"


def shown_for(found: LeftOut) -> list[str]:
    """The columns of a short view."""
    last = "partial_leverage" if found.first_stage_f is None else "first_stage_f"
    if found.quantity.is_joint:
        return ["statistic", "p_value", last, "status"]
    return ["coef", "stderr", "p_value", "lower", "upper", last, "status"]


class LeaveOutTable(Table):
    """A table that prints the whole fit above its entries, and explanations below."""

    def __init__(self, found: LeftOut) -> None:
        order, before = found.order(), found.before
        after, labels = found.after.pick(order), found.names(order)
        columns = {"group": labels, "size": found.groups.sizes[order], "n": found.n[order]}
        if found.quantity.is_joint:
            whole = f"F = {text.cell(before.f)}"
            columns |= {"statistic": after.f, "p_value": after.p_value}
        else:
            whole, reach = text.cell(before.estimate), after.half_width(found.alpha)
            columns |= {"coef": after.estimate, "stderr": after.stderr, "p_value": after.p_value}
            columns |= {"lower": after.estimate - reach, "upper": after.estimate + reach}
        columns |= {"partial_leverage": found.share[order], "status": found.status(order)}
        if found.first_stage_f is not None:
            columns["first_stage_f"] = found.first_stage_f[order]
        if found.groups.are_rows:
            columns["row"] = found.groups.rows[order]
        title = f"{heading(found)} (with all {whole}, p {text.p_value(before.p_value, 3)})"
        super().__init__(columns, len(order), title=title, labels=labels, shown=shown_for(found))
        self._notes = [*explanations(found), approximation(found)]

    def _preview(self) -> tuple[list[list[str]], str]:
        cells, footer = super()._preview()
        return cells, "\n".join([footer, *text.wrap(" ".join(self._notes))])


def leave_units_out(
    model: Model, coef: Coefficient, labels: Any, alpha: float, run: Executor
) -> LeftOut:
    """The work of `leave_out`. Without ``labels`` it takes any clusters, in their first way."""
    quantity, alpha = read_quantity(model, coef), check_level("alpha", alpha)
    check_memory("leave_out", _BYTES_A_ROW * model.n_rows, "Use groups, or screen by 'dfbetas'.")
    if labels is None and model.variance.by_cluster:
        groups = Groups.clusters(model, model.variance.ways[0], run)
    else:
        groups = Groups.labelled(model, labels, run)
    return leave_each(deleter_of(model, run), [quantity], groups, alpha, Budget(SECONDS))[0]


def leave_out(
    fit: Fit,
    coef: Coefficient,
    groups: Any = None,
    alpha: float = 0.05,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Table:
    """Give a coefficient's estimate, error, p-value and interval without each group or row.

    They equal those of a real refit, by the fit's own ``vcov``.

    Parameters
    ----------
    fit : Fit
    coef : str, int, dict or list
        A coefficient, a contrast, or anything else that `Fit.test` takes.
    groups : sequence or str, optional
        Labels, as in `fastinfl.groups`. By default the fit's clusters, or if it has none each row.
    alpha : float
        The intervals have the level 1 − ``alpha``.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        The largest move first, after any groups that the coefficient cannot do without. It has the
        ``group``, its ``size`` and its ``partial_leverage``; and the ``n``, ``coef``, ``stderr``,
        ``p_value``, ``lower`` and ``upper`` of the fit without it; for a joint test, its F as
        ``statistic`` and its ``p_value``. Single rows also have their position, ``row``, and a fit
        with instruments its ``first_stage_f``. ``status`` says why a value is NaN. Where all
        entries would take long, those that matter least have the status ``"approximate"``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> firms = fi.leave_out(fit, "x1", groups=list("aabbccdd"))
    >>> firms["group"][0], firms["coef"][:1].round(3), firms["p_value"][:1].round(4)
    ('d', array([1.314]), array([0.0245]))
    """
    run = Executor(workers, progress)
    return LeaveOutTable(leave_units_out(model_of(fit), coef, groups, alpha, run))
