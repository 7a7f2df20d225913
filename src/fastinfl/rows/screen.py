"""The most extreme rows, in one more pass and with memory for those rows only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.source import Block, join
from ..distributions.quantiles import t_upper
from ..errors import check_choice, check_count
from ..executor import Executor
from ..model.fit import Fit, check_fit
from ..model.selection import Status
from .catalogue import CATALOGUE, select
from .influence import SHOWN, RowTable, always_flagged, fit_cutoffs
from .measuring import Audit, Corrections, Measurer
from .passes import corrected, warn_if_exact

_BY_T = ("outlier_p", "outlier_p_bonferroni")  # one order with |t|, which does not saturate
BONFERRONI = "outlier_p_bonferroni"


@dataclass(frozen=True)
class _Best:
    """The leading rows by one measure, best first, with their data."""

    keys: np.ndarray
    rows: np.ndarray
    data: Block


def _leading(keys: np.ndarray, top: int) -> np.ndarray:
    """The indices of the largest keys, ties in order of index, and no NaN."""
    # A threshold from every 16th key leaves the exact selection little to do.
    sample = keys[::16][~np.isnan(keys[::16])]
    least = np.partition(sample, -top)[-top] if len(sample) >= top else -math.inf
    at = np.flatnonzero(keys >= least)
    if len(at) > top:
        at = at[keys[at] >= np.partition(keys[at], -top)[-top]]
    return at[np.argsort(-keys[at], kind="stable")[:top]]


def _ranked_by(name: str) -> str:
    return "studentized_external" if name in _BY_T else name


def _screen_block(measurer: Measurer, top: int, block: Block) -> tuple[list[_Best], Audit]:
    out, codes, audit = measurer.measure(block)
    best = []
    for name, values in measurer.columns(out, len(block)).items():
        keys = CATALOGUE[name].extremeness(values)
        lone_leads = always_flagged(name) and CATALOGUE[name].purpose not in ("outlier", "variance")
        if lone_leads and len(measurer.corrections.rows):
            keys[codes == Status.LEVERAGE_ONE] = math.inf
        at = _leading(keys, top)
        best.append(_Best(keys[at], at + block.start, block.pick(at)))
    return best, audit


def _merge(
    top: int, a: tuple[list[_Best], Audit], b: tuple[list[_Best], Audit]
) -> tuple[list[_Best], Audit]:
    merged = []
    for first, second in zip(a[0], b[0], strict=True):
        keys, rows = np.r_[first.keys, second.keys], np.r_[first.rows, second.rows]
        at = np.argsort(-keys, kind="stable")[:top]
        merged.append(_Best(keys[at], rows[at], join([first.data, second.data]).pick(at)))
    return merged, a[1].merge(b[1])


class ScreenTable(RowTable):
    """The most extreme rows, worst first.

    Attributes
    ----------
    counts : dict of str to int
        For each measure with a cut-off, how many rows of the whole fit are past it; and under
        ``"outlier_p_bonferroni"``, how many fail that test.
    cutoffs : dict of str to float
        The cut-offs that were counted against.
    """

    counts: dict[str, int]
    cutoffs: dict[str, float]


def screen_many(
    fit: Fit,
    by: Sequence[str],
    top: int,
    names: Sequence[str],
    rule: str,
    alpha: float,
    run: Executor,
    test_level: float | None = None,
) -> dict[str, ScreenTable]:
    """Screen by several measures in one pass."""
    cutoffs = {k: v for k, v in fit_cutoffs(fit, rule, alpha).items() if k in names}
    tallies = [(name, *CATALOGUE[name].bounds(cutoff)) for name, cutoff in cutoffs.items()]
    test_level = test_level or alpha
    critical = t_upper(test_level / (2 * fit.n), fit.n - fit.rank - 1)
    tallies.append(("studentized_external", -critical, critical))
    keys = list(dict.fromkeys(map(_ranked_by, by)))

    def attempt(corrections: Corrections) -> tuple[tuple[list[_Best], Audit], Audit]:
        each = partial(_screen_block, Measurer(fit, keys, corrections, tallies), top)
        found = fit._source.reduce(each, partial(_merge, top), run, "Screening")
        return found, found[1]

    leaders, audit = corrected(fit, run, attempt)
    corrections = fit._cache["corrections"]
    lone = int((corrections.codes == Status.LEVERAGE_ONE).sum())
    counts = dict(zip([*cutoffs, BONFERRONI], map(int, audit.counts), strict=True))
    for name in cutoffs:  # their NaN is flagged too; their leverage, if the cut-off is out of reach
        if CATALOGUE[name].deletion or (name == "leverage" and cutoffs[name] >= 1):
            counts[name] += lone
    measurer, tables = Measurer(fit, names, corrections), {}
    for name in by:
        best = leaders[keys.index(_ranked_by(name))]
        columns, codes = measurer.measure_taken(best.data, best.rows)
        labels = best.data.labels if fit._source.streams_labels else fit._source.labels(best.rows)
        shown = list(dict.fromkeys([name, *SHOWN]))
        shown = shown[:6] + shown[-1:] if len(shown) > 7 else shown
        title = f"Most extreme of {fit.n:,} rows by {name}"
        table = ScreenTable(fit, {"row": best.rows} | columns, codes, labels, title, shown)
        table.counts, table.cutoffs = dict(counts), cutoffs | {BONFERRONI: test_level}
        tables[name] = table
    return tables


def screen(
    fit: Fit,
    by: str = "cooks_d",
    top: int = 100,
    *,
    measures: str | Sequence[str] | None = None,
    rule: str = "standard",
    alpha: float = 0.05,
    workers: int | None = None,
    progress: bool | None = None,
) -> ScreenTable:
    """Find the most extreme rows without keeping a value for every row.

    Parameters
    ----------
    fit : Fit
    by : str
        Any measure, taken by its own sense of extreme: far from 0 for residuals, far from 1 for
        ``covratio``, small for p-values, the largest entry for ``dfbetas``.
    top : int
        How many rows to return.
    measures : str or sequence of str, optional
        The other measures to give for those rows; by default the usual set and the p-values.
    rule, alpha
        As in `cutoffs`.
    workers, progress
        As in `fit`.

    Returns
    -------
    Table
        ``row``, the measures and ``status``, worst first and ties in order of rows. Rows of
        leverage 1 lead the measures of influence, which are NaN for them. The attribute ``counts``
        gives the rows past each of ``cutoffs`` in the whole fit.

    Examples
    --------
    >>> import fastinfl as fi
    >>> worst = fi.screen(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]), top=2)
    >>> worst["row"], worst.counts["cooks_d"]
    (array([5, 4]), 1)
    """
    constant = check_fit(fit)._design.has_constant
    names = select(measures, None, constant) + (list(_BY_T) if measures is None else [])
    names += select(check_choice("measure", by, CATALOGUE), None, constant)
    top, run = check_count("top", top), Executor(workers, progress)
    warn_if_exact(fit)
    return screen_many(fit, [by], top, list(dict.fromkeys(names)), rule, alpha, run)[by]
