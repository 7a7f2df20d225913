"""The most extreme rows, in one more pass and with memory for those rows only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..deletion.budget import check_table
from ..deletion.single.extremes import largest
from ..deletion.single.measuring import NAMED_ONLY, Audit, Corrections, Measurer, measurer_of
from ..deletion.single.passes import corrected, corrections_of, warn_if_exact
from ..design.source import Block, join
from ..distributions.tails import t_upper
from ..errors import check_choice, check_count
from ..executor import Executor
from ..fitting.fit import Fit, check_rows, model_of
from ..model.model import Model
from ..model.selection import Status
from .catalogue import CATALOGUE, select
from .influence import SHOWN, RowTable, always_flagged, fit_cutoffs

_BY_T = ("outlier_p", "outlier_p_bonferroni")  # one order with |t|, which does not saturate
BONFERRONI = "outlier_p_bonferroni"
_MOST_PARTS = 16  # that wait to be merged: each merge costs a sort, and raises the floor


@dataclass(frozen=True)
class _Best:
    """The leading rows by one measure, best first, with their data."""

    keys: np.ndarray
    rows: np.ndarray
    data: Block


_Sifted = tuple[dict[str, list[_Best]], Audit]


def _ranked_by(name: str) -> str:
    return "studentized_external" if name in _BY_T else name


class _Sieve:
    """Finds the leading rows of blocks, and merges them.

    Any ``top`` rows give a floor that the final ones reach, so whichever floor a thread happens to
    see changes its work but not the result.
    """

    def __init__(self, measurer: Measurer, top: int, excluded: np.ndarray) -> None:
        self._measurer, self._top, self._excluded = measurer, top, excluded
        self._floors = dict.fromkeys(measurer.names, -math.inf)
        corrections = measurer.corrections
        self._lone = corrections.rows[corrections.codes == Status.LEVERAGE_ONE]

    def _raise_floor(self, name: str, keys: np.ndarray) -> None:
        if len(keys) == self._top:
            self._floors[name] = max(self._floors[name], float(keys[-1]))

    def sift(self, block: Block) -> _Sifted:
        out, _, audit = self._measurer.measure(block)
        lone = self._lone[block.within(self._lone)] - block.start
        best = {}
        for name, values in self._measurer.columns(out, len(block)).items():
            keys, purpose = CATALOGUE[name].extremeness(values), CATALOGUE[name].purpose
            if always_flagged(name) and purpose not in ("outlier", "variance"):
                keys[lone] = math.inf
            keys[self._excluded[block.within(self._excluded)] - block.start] = math.nan
            at = largest(keys, self._top, self._floors[name])
            best[name] = [_Best(keys[at], at + block.start, block.pick(at))]
            self._raise_floor(name, keys[at])
        return best, audit

    def settle(self, name: str, parts: list[_Best]) -> _Best:
        keys, rows = (np.concatenate([getattr(p, f) for p in parts]) for f in ("keys", "rows"))
        at = np.argsort(-keys, kind="stable")[: self._top]
        self._raise_floor(name, keys[at])
        return _Best(keys[at], rows[at], join([part.data for part in parts]).pick(at))

    def merge(self, a: _Sifted, b: _Sifted) -> _Sifted:
        merged = {name: parts + b[0][name] for name, parts in a[0].items()}
        for name, parts in merged.items():
            if len(parts) >= _MOST_PARTS or sum(len(part.keys) for part in parts) > 2 * self._top:
                merged[name] = [self.settle(name, parts)]
        return merged, a[1].merge(b[1])


class ScreenTable(RowTable):
    """The most extreme rows, worst first.

    Attributes
    ----------
    counts : dict of str to int
        For each measure with a cut-off, how many rows of the whole fit are past it; and under
        ``"outlier_p_bonferroni"``, how many fail that test, which a GLM does not have.
    cutoffs : dict of str to float
        The cut-offs that were counted against.
    """

    counts: dict[str, int]
    cutoffs: dict[str, float]


def screen_many(
    model: Model,
    by: Sequence[str],
    top: int,
    names: Sequence[str],
    rule: str,
    alpha: float,
    run: Executor,
    test_level: float | None = None,
    exclude: Any = (),
) -> dict[str, ScreenTable]:
    """Screen by several measures in one pass."""
    cutoffs = {k: v for k, v in fit_cutoffs(model, rule, alpha).items() if k in names}
    tallies = [(name, *CATALOGUE[name].bounds(cutoff)) for name, cutoff in cutoffs.items()]
    test = {BONFERRONI: test_level or alpha} if CATALOGUE[BONFERRONI].suits(model) else {}
    if test:
        critical = t_upper(test[BONFERRONI] / (2 * model.n), model.df_resid - 1)
        tallies.append(("studentized_external", -critical, critical))
    keys = list(dict.fromkeys(map(_ranked_by, by)))

    def attempt(corrections: Corrections) -> tuple[tuple[dict[str, _Best], Audit], Audit]:
        sieve = _Sieve(
            measurer_of(model, keys, corrections, tallies), top, np.unique(exclude).astype(int)
        )
        found, audit = model.source.reduce(sieve.sift, sieve.merge, run, "Screening")
        return ({name: sieve.settle(name, parts) for name, parts in found.items()}, audit), audit

    leaders, audit = corrected(model, run, attempt)
    corrections = corrections_of(model, run)
    lone = int((corrections.codes == Status.LEVERAGE_ONE).sum())
    counts = dict(zip([*cutoffs, *test], map(int, audit.counts), strict=True))
    for name in cutoffs:  # their NaN is flagged too; their leverage, if the cut-off is out of reach
        if CATALOGUE[name].deletion or (name == "leverage" and cutoffs[name] >= 1):
            counts[name] += lone + (0 if name in NAMED_ONLY else model.pinned)
    measurer, tables = measurer_of(model, names, corrections), {}
    for name in by:
        best = leaders[_ranked_by(name)]
        columns, codes = measurer.measure_taken(best.data, best.rows)
        labels = best.data.labels if model.source.streams_labels else model.source.labels(best.rows)
        shown = list(dict.fromkeys([name, *SHOWN]))
        shown = shown[:6] + shown[-1:] if len(shown) > 7 else shown
        title = f"Most extreme of {model.n:,} rows by {name}"
        if model.estimator.by_one_step and CATALOGUE[name].deletion:
            title += f" ({model.estimator.brief_shortcut})"
        table = ScreenTable(model, {"row": best.rows} | columns, codes, labels, title, shown)
        table.counts, table.cutoffs = dict(counts), cutoffs | test
        tables[name] = table
    return tables


def screen(
    fit: Fit,
    by: str = "cooks_d",
    top: int = 100,
    *,
    exclude: Any = None,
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
    exclude : sequence of int, optional
        Rows that stay in the fit and in the counts, but out of the list.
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
        leverage 1 lead the measures of influence, which are NaN for them, unless absorbed effects
        alone fit them. The attribute ``counts`` gives the rows past each of ``cutoffs`` in the
        whole fit.

    Examples
    --------
    >>> import fastinfl as fi
    >>> worst = fi.screen(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]), top=2)
    >>> worst["row"], worst.counts["cooks_d"]
    (array([5, 4]), 1)
    """
    model = model_of(fit)
    names = select(measures, None, model)
    names += [name for name in _BY_T if measures is None and CATALOGUE[name].suits(model)]
    names += select(check_choice("measure", by, CATALOGUE), None, model)
    top, run = check_count("top", top), Executor(workers, progress)
    excluded = check_rows(model, () if exclude is None else exclude, "exclude")
    # Their data are held three times while they are merged, and once more as measures.
    width = 4 * len(model.names) + len(names)
    check_table("Screening", min(top, model.n), width, "Lower top, or use write_influence.")
    warn_if_exact(model)
    return screen_many(
        model, [by], top, list(dict.fromkeys(names)), rule, alpha, run, None, excluded
    )[by]
