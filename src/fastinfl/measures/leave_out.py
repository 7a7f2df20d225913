"""The table of a coefficient without each group or row."""

from typing import Any

import numpy as np

from .. import text
from ..errors import check_level
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..model.model import Model
from ..model.quantities import Coefficient, read_quantity
from ..search.overturn.leaving import NO_STDERR, LeftOut, leave_each
from ..search.overturn.units import Units
from ..table import Table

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
    kind = found.units.column or found.units.noun
    names = [unit_name(label, kind) for label in found.names(at[:3])]
    return "any one of " * (len(at) > 1) + text.listed(names, len(at))


def explanations(found: LeftOut) -> list[str]:
    """Why some entries have no value."""
    name, said = text.printable(found.model.names[found.coefficient]), []
    what = "rows or levels" if found.model.random_terms else "rows"
    lacking = np.flatnonzero(found.is_exact & (found.status != "ok"))
    for status, reason in _REASONS.items():
        if len(at := lacking[found.status[lacking] == status]):
            said.append(reason.format(name=name, units=unit_phrase(found, at), what=what))
    return said


def approximation(found: LeftOut) -> str:
    """How many entries are exact, unless all are."""
    exact = int(found.is_exact.sum())
    noun = found.units.noun
    first = (
        f"{noun} that matters most was"
        if exact == 1
        else f"{exact:,} {noun}s that matter most were"
    )
    estimator, others = found.model.estimator, len(found.coef) - exact
    how = f": they are found {estimator.shortcut}" * estimator.by_one_step
    said = f"The {first} left out exactly. The values of the other {others:,} are approximate{how}."
    return said * bool(others)


def heading(found: LeftOut) -> str:
    name, units = text.printable(found.model.names[found.coefficient]), found.units
    return f"{name} without each {text.printable(units.column or units.noun)}"


def shown_for(found: LeftOut) -> list[str]:
    """The columns of a short view."""
    last = "partial_leverage" if found.first_stage_f is None else "first_stage_f"
    return ["coef", "stderr", "p_value", "lower", "upper", last, "status"]


class LeaveOutTable(Table):
    """A table that prints the whole fit above its entries, and explanations below."""

    def __init__(self, found: LeftOut, alpha: float) -> None:
        model, j, order = found.model, found.coefficient, found.order()
        reach, labels = found.reach(alpha), found.names(order)
        columns = {
            "size": found.size,
            "n": found.n,
            "coef": found.coef,
            "stderr": found.stderr,
            "p_value": found.p_values,
            "lower": found.coef - reach,
            "upper": found.coef + reach,
            "partial_leverage": found.share,
            "status": found.status,
        }
        if found.first_stage_f is not None:
            columns["first_stage_f"] = found.first_stage_f
        columns |= {"row": found.first_rows} if found.units.codes is None else {}
        columns = {"group": labels} | {name: values[order] for name, values in columns.items()}
        whole = f"with all {text.cell(model.coef[j])}, p {text.p_value(model.p_values[j], 3)}"
        title = f"{heading(found)} ({whole})"
        super().__init__(columns, len(order), title=title, labels=labels, shown=shown_for(found))
        self._notes = [*explanations(found), approximation(found)]

    def _preview(self) -> tuple[list[list[str]], str]:
        cells, footer = super()._preview()
        return cells, "\n".join([footer, *text.wrap(" ".join(self._notes))])


def leave_units_out(model: Model, coef: Coefficient, groups: Any, run: Executor) -> LeftOut:
    """The work of `leave_out`."""
    model, j = read_quantity(model, coef).as_coefficient(model)
    return leave_each(model, [j], Units.or_clusters(model, groups, run), run)[0]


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
    coef : str, int or dict
        A coefficient or contrast, as in `overturn`.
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
        ``p_value``, ``lower`` and ``upper`` of the fit without it. Single rows also have their
        position, ``row``, and a fit with instruments its ``first_stage_f``.
        ``status`` says why a value is NaN. Where all entries would take long,
        those that matter least have the status ``"approximate"``.

    Examples
    --------
    >>> import fastinfl as fi
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6, 20, 20], [1, 3, 2, 5, 4, 9, 0, 0])
    >>> firms = fi.leave_out(fit, "x1", groups=list("aabbccdd"))
    >>> firms["group"][0], firms["coef"][:1].round(3), firms["p_value"][:1].round(4)
    ('d', array([1.314]), array([0.0245]))
    """
    model, alpha = model_of(fit), check_level("alpha", alpha)
    return LeaveOutTable(leave_units_out(model, coef, groups, Executor(workers, progress)), alpha)
