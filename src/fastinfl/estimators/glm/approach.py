"""Newton's steps toward the maximum with absorbed effects, on a copy of the rows sorted by unit.

They keep the links between levels, and take one pass each. They only find a start: the general
step decides on convergence, rank and separation, and does all the work if these steps fail.
"""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...design.builder import OFFSET
from ...design.memory import fits_in_memory
from ...design.source import Block, Source
from ...executor import Executor
from ...kernels.levels import in_registers, lined_up
from ...kernels.unit_scoring import place_rows, sum_within_units, weigh_units
from ...model.effects import Numbering
from ...model.level_graph import LevelGraph
from .family import Family
from .steps import GlmRows
from .working import Guess, Predictor

FEWEST_ROWS, _COPIED_CELLS = 2000, 2**27  # where a copy starts to pay, and where it takes 1 GB
_MOST_STEPS, _MOST_HALVINGS = 20, 6  # a fit that needs more is left to the general steps
_PART_ROWS, _MOST_PARTS = 2**15, 32  # of a pass, for threads; each part has its own sums
_ALIASED = 1e-10  # the share of a column's sum of squares that the others leave
_NONE = np.empty(0)


def is_worth_sorting(source: Source) -> bool:
    """Whether the rows have effects, lie here, and are neither too few nor too many to copy."""
    if not source.absorbed or source.remote or not fits_in_memory(source):
        return False
    return source.n_rows >= FEWEST_ROWS and source.n_rows * (len(source.names) + 8) <= _COPIED_CELLS


def _levels_in_use(rows: GlmRows, numbering: Numbering, block: Block) -> np.ndarray:
    codes, status = numbering.codes(block), rows.weights(block)[1]
    return codes if status is None else np.where(status == 0, codes, -1)


def _eliminate(products: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """The last column's slopes on the others, from cross products; and how many are aliased."""
    a, aliased = products[:-1].copy(), np.zeros(len(sizes), bool)
    for j, size in enumerate(sizes):
        aliased[j] = not a[j, j] > _ALIASED * size
        if not aliased[j]:
            line = a[j] / a[j, j]
            a -= np.outer(a[:, j], line)
            a[j] = line
    return np.where(aliased, 0.0, a[:, -1]), int(aliased.sum())


class _UnitSums(NamedTuple):
    deviance: float
    gram: np.ndarray  # of the predictors and the working residual, within units
    by_place: np.ndarray  # their weighted sums over the other factors' levels


class Start(NamedTuple):
    """A predictor at or near the maximum."""

    predictor: Predictor
    aliased: int  # how many columns seem to be


class SortedRows:
    """The rows in use, unit after unit. They serve every family of one fit."""

    def __init__(self, source: Source, rows: GlmRows, shift: np.ndarray, run: Executor) -> None:
        self._run, self._shift, self._k = run, shift, len(source.names)
        numbering = self._numbering = Numbering.of(source)
        codes = np.hstack(
            list(source.map(partial(_levels_in_use, rows, numbering), run, "Sorting"))
        )
        counts = np.bincount(codes.ravel() + 1, minlength=numbering.starts[-1] + 1)[1:]
        factors = np.repeat(np.arange(len(codes)), np.diff(numbering.starts))
        main = int(np.bincount(factors, counts > 0).argmax())
        span = self._span = numbering.span(main)
        unit, others = np.maximum(codes[main] - span.start, -1), np.delete(codes, main, axis=0)
        self.graph = LevelGraph(unit, counts[span], others, factors, _NONE, run, factored=False)
        self._copy(source)
        n, starts = len(self._y), self.graph.units.row_starts
        cuts = np.linspace(0, n, min(n // _PART_ROWS + 1, _MOST_PARTS) + 1)
        self._parts = list(itertools.pairwise(np.searchsorted(starts, cuts).tolist()))
        self._means = lined_up(len(starts) - 1, self._rows.shape[1])

    def _copy(self, source: Source) -> None:
        order, targets = self.graph.order, np.full(source.n_rows, -1)
        targets[order] = np.arange(len(order))
        self._rows = lined_up(len(order), len(in_registers(np.empty(self._k), spare=1)))

        def place(block: Block) -> tuple[np.ndarray, ...]:
            own = targets[block.start : block.start + len(block)]
            place_rows(block.x, self._shift[1:-1], own, self._rows)
            return block.y, block.w, block.further.get(OFFSET, _NONE)

        columns = map(np.concatenate, zip(*source.map(place, self._run, "Sorting"), strict=True))
        self._y, self._prior, self._offset = (c.take(order) if c.size else c for c in columns)

    def _sums(self, family: Family, at: Predictor, extra: np.ndarray) -> _UnitSums:
        """Make one pass, which leaves the working weights in the graph's units."""
        graph, width = self.graph, self._rows.shape[1]
        data = graph.units, graph.link_levels, self._rows, self._y, self._prior, self._offset
        slopes, own = in_registers(at.slopes[1:], spare=1), at.effects[self._span] + at.slopes[0]
        places, rank = graph.link_places, graph.rank

        def of_part(part: tuple[int, int]) -> _UnitSums:
            deviance = weigh_units(
                *data, extra, slopes, at.effects, own, self._k, *family.codes, *part
            )
            gram, sums = lined_up(width, width), lined_up(rank, width)
            sum_within_units(
                graph.units, places, self._rows, self._k + 1, *part, self._means, gram, sums
            )
            return _UnitSums(deviance, gram, sums)

        deviance, gram, sums = 0.0, np.zeros((width, width)), np.zeros((rank, width))
        for part in self._run.map(of_part, self._parts):
            deviance, gram, sums = deviance + part[0], gram + part[1], sums + part[2]
        m = self._k + 1
        return _UnitSums(deviance, np.tril(gram[:m, :m]) + np.tril(gram[:m, :m], -1).T, sums[:, :m])

    def _step(self, at: Predictor, sums: _UnitSums) -> tuple[Start, float]:
        """Solve for the slopes, then the other factors, then the units. Also gives √Σw(Δη)²."""
        graph, totals = self.graph, self.graph.units.totals
        means, solved = self._means[:, : self._k + 1], graph.solve_by_place(sums.by_place)
        explained = np.einsum("i,ij,ij->j", totals, means, means)
        by_others = sums.by_place.T @ solved
        left = sums.gram - by_others
        slopes, aliased = _eliminate(left, (sums.gram.diagonal() + explained)[:-1])
        less, effects = np.r_[-slopes, 1.0], np.zeros(len(at.effects))
        effects[graph.kept] = solved @ less
        effects[self._span] = np.einsum("ij,j->i", means, less) - graph.shares @ effects
        squares = explained[-1] + by_others[-1, -1] + slopes @ left[-1, :-1]
        moved = replace(at, slopes=at.slopes + np.r_[0.0, slopes], effects=at.effects + effects)
        return Start(moved, aliased), math.sqrt(abs(squares))

    def _first(self, family: Family, start: Predictor) -> tuple[Predictor, np.ndarray]:
        """The start in terms of this copy's shift, and each row's part beyond that."""
        if isinstance(start, Guess):
            further = {OFFSET: self._offset} if self._offset.size else {}
            block = Block(0, self._rows, self._y, self._prior, further=further)
            effects = np.zeros(self._numbering.starts[-1])
            zero = Predictor(self._shift, start.slopes, effects, self._numbering)
            return zero, start.extra(block, family)
        slopes = start.slopes.copy()
        slopes[0] += slopes[1:] @ (self._shift - start.shift)[1:-1]
        return replace(start, shift=self._shift, slopes=slopes), _NONE

    @np.errstate(all="ignore")  # a step that overflows is halved
    def approach(self, family: Family, start: Predictor, tolerance: float) -> Start | None:
        """Go on until the next step should be shorter than ``tolerance`` standard errors."""
        at, extra = self._first(family, start)
        sums, last = self._sums(family, at, extra), 0.0
        for count in range(_MOST_STEPS):
            if not (np.isfinite(sums.gram).all() and self.graph.refactor()):
                return None
            found, length = self._step(at, sums)
            # Newton's error falls as its square, so two steps foretell the third.
            coming = length * min(1.0, 10 * (length / last) ** 2) if last else length
            if coming <= tolerance * math.sqrt(sums.deviance / len(self._y)):
                return found
            is_guess = extra.size and not count  # whose deviance no real predictor need beat
            ceiling = math.inf if is_guess else sums.deviance * (1 + 1e-9)
            for halvings in range(_MOST_HALVINGS):
                trial = at.toward(found.predictor, 0.5**halvings)
                if (sums := self._sums(family, trial, _NONE)).deviance < ceiling:
                    break
            else:
                return None
            at, last = trial, 0.0 if halvings or is_guess else length
        return None
