"""The scores zᵢeᵢ of a model's rows, in one pass: the meat of its sandwich.

Each sum of squares is returned as a root, a matrix with a column for each coefficient whose cross
products are that sum between two slices of bread. No variance then comes from a difference.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..deletion.prediction import predict
from ..deletion.refits import each_outside
from ..design.grouping import cell_keys, renumbered, shared_cells, sides
from ..design.source import CLUSTER, WAYS, Block
from ..errors import listing
from ..executor import Executor
from ..kernels.scores import add_scores
from ..kernels.simd import LANES
from ..model.model import Model, row_norms
from ..model.reduction import factor_of, upper_factor, with_rows
from ..model.selection import Selection, Status
from ..model.solution import FRAGILE, FRAGILE_WITH_EFFECTS, Solution
from ..model.variance import Covariance

_Coding = Callable[[Block], np.ndarray]  # gives each row the number of its sum, or −1
_ROWS_A_CELL = 3  # on average, from which every possible cell of two ways gets a sum


def directions(model: Model) -> np.ndarray:
    """``coef_map`` with rows of length one, so that a move of any coefficient is free of units."""
    return np.nan_to_num(model.coef_map / model.unit_errors[:, None])


@dataclass(frozen=True)
class Scorer:
    """What a block needs of a model. It may go to other processes."""

    solution: Solution
    selection: Selection
    inspect: bool
    scale: float  # takes residuals to units of sigma

    @classmethod
    def of(cls, model: Model) -> "Scorer":
        scale = 1 / model.sigma if model.sigma else 0.0
        return cls(model.solution, model.selection, Status.MISSING in model.unused, scale)

    def weights(self, block: Block) -> np.ndarray:
        """Zero for the rows that are not in use; empty if all are 1."""
        return self.selection.apply(block, self.inspect)[0]


def _between_bread(model: Model, root: np.ndarray) -> np.ndarray:
    return root @ model.solution.whiten.T @ model.coef_map.T * model.sigma


class _Leverage(NamedTuple):
    """How residuals are inflated by their leverage."""

    power: int  # of 1 − h, by which e² is divided
    whiten: np.ndarray  # takes z to the part of q that absorbed effects do not span
    of_effects: Callable[[Block], np.ndarray] | None
    fragile: float  # the least 1 − h that serves
    moves: np.ndarray  # takes z to its pull on each coefficient, in units of a negligible one


class _RowSum(NamedTuple):
    r: np.ndarray
    fragile: np.ndarray  # the positions left out of it that move some coefficient


def _merge(a: _RowSum, b: _RowSum) -> _RowSum:
    return _RowSum(with_rows(a.r, b.r), np.concatenate([a.fragile, b.fragile]))


def _sum_rows(scorer: Scorer, leverage: _Leverage, block: Block) -> _RowSum:
    solution, w = scorer.solution, scorer.weights(block)
    maps = np.vstack([leverage.whiten, solution.residual_map * scorer.scale])
    errors, lengths = predict(block, w, solution.shift, maps)
    spread, fragile = errors**2, np.empty(0, np.int64)
    if leverage.power:
        gap = 1 - lengths - (leverage.of_effects(block) if leverage.of_effects else 0.0)
        gap = np.where(w > 0, gap, 1.0) if w.size else gap
        fragile = np.flatnonzero(gap < leverage.fragile)
        gap[fragile] = np.inf
        spread /= gap**leverage.power
    if len(fragile):
        pulls = solution.columns(block.pick(fragile)) @ leverage.moves.T
        fragile = fragile[(np.abs(pulls) > 1).any(axis=1)]
    r, _ = factor_of(block, spread * w if w.size else spread, solution.shift)
    return _RowSum(r, fragile + block.start)


def _leverage(model: Model, power: int) -> _Leverage:
    whiten, effects = model.solution.whiten, model.effects
    moves = directions(model) @ whiten / model.solution.negligible
    if not power:
        return _Leverage(0, whiten[:0], None, 0.0, moves[:0])
    if effects is None:
        return _Leverage(power, whiten, None, FRAGILE, moves)
    return _Leverage(power, whiten[1:], effects.leverage, FRAGILE_WITH_EFFECTS, moves)


def _fragile_scores(model: Model, rows: np.ndarray, power: int, run: Executor) -> np.ndarray:
    """The terms of rows whose 1 − h has lost its digits; NaN where it is zero and that matters."""
    q = model.solution.columns(model.source.take(rows, run)) @ model.solution.whiten.T
    terms = np.where(np.abs(q @ directions(model).T) > model.solution.negligible, np.nan, 0.0)
    for i, outside in enumerate(each_outside(model, rows, run)):
        if outside:
            rest, gap = outside.rest, 1 / (1 + outside.odds)
            pull = model.to_coef @ (outside.q * gap @ rest.whiten)
            error = rest.residuals(outside.z)[0] if model.sigma else 0.0
            terms[i] = pull * error * gap ** (1 - power / 2)
    return terms


def row_scores(model: Model, power: int, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The root of Σ(Cxᵢeᵢ)²/(1 − hᵢ)^power, and the rows of leverage 1 that put NaN into it."""
    add = partial(_sum_rows, Scorer.of(model), _leverage(model, power))
    r, fragile = model.source.reduce(add, _merge, run, "Standard errors")
    root = _between_bread(model, r)
    if not len(fragile):
        return root, fragile
    terms = _fragile_scores(model, fragile, power, run)
    undefined = np.isnan(terms[:, ~np.isnan(model.coef)]).any(axis=1)
    return np.vstack([root, terms]), fragile[undefined]


def _no_sums(scorer: Scorer, clusters: int) -> np.ndarray:
    """Rows of whole registers. One that straddled two cache lines would be slow to add to."""
    width = -(-len(scorer.solution.shift) // LANES) * LANES
    room = np.zeros(clusters * width + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + clusters * width].reshape(clusters, width)


def _add_coded(
    scorer: Scorer, block: Block, w: np.ndarray, codes: np.ndarray, sums: np.ndarray
) -> None:
    """As ``add_scores``, with one addition for each factor in place of one for each dummy."""
    shift, used = scorer.solution.shift, np.flatnonzero((codes >= 0) & (w > 0 if w.size else True))
    block, w, starts = block.pick(used), w[used] if w.size else w, codes[used] * sums.shape[1]
    error = scorer.solution.residual_map * scorer.scale
    scores = predict(block, w, shift, error[None])[0] * (np.sqrt(w) if w.size else 1.0)
    assert block.coded
    lines: list[tuple[Any, Any]] = [(0, scores), (len(shift) - 1, 1.0)]
    for j, values in zip(block.numeric + 1, block.numbers.T, strict=True):
        lines.append((j, (values - shift[j]) * scores))
    lines += [
        (j, -shift[j] * scores) for j in np.setdiff1d(shift[:-1].nonzero(), block.numeric + 1)
    ]
    lines += [(at + 1, scores * (at >= 0)) for at in block.coded.layout.columns[block.coded.codes]]
    for column, values in lines:
        np.add.at(sums.reshape(-1), starts + column, values)


def _add(
    scorer: Scorer, sums: list[np.ndarray], block: Block, w: np.ndarray, codes: list[np.ndarray]
) -> tuple[Block, np.ndarray]:
    """Add to the sums of one way, or of two and their cells; weigh the rows alone in a cell."""
    shift, slopes = scorer.solution.shift, scorer.solution.slopes
    alone = np.empty(len(block) if len(sums) > 1 else 0)
    if len(sums) == 1 and block.coded:
        _add_coded(scorer, block, w, codes[0], sums[0])
        return block, alone
    if len(sums) == 1:  # the kernel's other two ways are then empty
        codes, sums = ([first, first[:0], first[:0]] for first in (codes[0], sums[0]))
    arrays = *codes, *sums, alone
    add_scores(block.x, block.y, w, shift, slopes, scorer.scale, *arrays)
    return block, alone


def _factor_alone(scorer: Scorer, weighted: tuple[Block, np.ndarray]) -> np.ndarray | None:
    return factor_of(*weighted, scorer.solution.shift)[0] if weighted[1].any() else None


def _codes_in(role: str, block: Block) -> np.ndarray:
    return block.further[role]


def _read(
    scorer: Scorer, codings: Sequence[_Coding], block: Block
) -> tuple[Block, np.ndarray, list[np.ndarray]]:
    return block, scorer.weights(block), [coding(block) for coding in codings]


def _sum_block(
    scorer: Scorer, codings: Sequence[_Coding], block: Block
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray | None]:
    """For each coding, the clusters that a block has and their sums; and the lone rows' factor."""
    own, m = [renumbered(coding(block)) for coding in codings], len(scorer.solution.shift)
    sums = [_no_sums(scorer, len(one.levels)) for one in own]
    alone = _add(scorer, sums, block, scorer.weights(block), [one.codes for one in own])
    # Without the padding, whose width depends on the processor that this runs on.
    parts = [(one.levels, part[:, :m]) for one, part in zip(own, sums, strict=True)]
    return parts, _factor_alone(scorer, alone)


def _sums_by(
    model: Model, codings: Sequence[_Coding], counts: Sequence[int], run: Executor
) -> tuple[list[np.ndarray], np.ndarray]:
    """The sums under each coding, and the factor of any rows that are alone in a cell."""
    source, scorer, title = model.source, Scorer.of(model), "Standard errors"
    sums, m = [_no_sums(scorer, count) for count in counts], len(scorer.solution.shift)

    def from_workers() -> Iterable[np.ndarray | None]:
        for parts, r in source.map(partial(_sum_block, scorer, codings), run, title):
            for total, (codes, own) in zip(sums, parts, strict=True):
                total[codes, :m] += own
            yield r

    def in_place() -> Iterable[np.ndarray | None]:
        """One thread adds, in order, while others read ahead of it and factor behind it."""
        read = source.map(partial(_read, scorer, codings), run, title)
        added = (_add(scorer, sums, *one) for one in read)
        return run.map(partial(_factor_alone, scorer), (one for one in added if one[1].size))

    factors = (
        np.array(r) for r in (from_workers if source.remote else in_place)() if r is not None
    )
    return sums, reduce(with_rows, factors, np.zeros((m, m)))


def _root_of_sums(model: Model, sums: np.ndarray) -> tuple[np.ndarray, int]:
    m = len(model.solution.shift)
    return _between_bread(model, upper_factor(sums)[:m, :m]), int(np.count_nonzero(sums[:, m - 1]))


def cluster_scores(model: Model, run: Executor) -> tuple[np.ndarray, int]:
    """The root of Σ(C·s_g)², with s_g = Σxᵢeᵢ over a cluster; and how many clusters have rows."""
    count = len(model.source.factors[CLUSTER].levels)
    return _root_of_sums(model, _sums_by(model, [partial(_codes_in, CLUSTER)], [count], run)[0][0])


def two_way_scores(model: Model, run: Executor) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """As `cluster_scores`: the roots for both ways and for their cells, and the two counts."""
    height, width = sides(model.source)
    if height * width * _ROWS_A_CELL <= model.n_rows:  # the sums of both ways are their margins
        [of_cells], alone = _sums_by(model, [partial(cell_keys, width)], [height * width], run)
        table = of_cells.reshape(height, width, -1)
        sums = [table.sum(axis=1), table.sum(axis=0), of_cells]
    else:  # In a panel all rows are alone, and sums for their cells would be as large as the data.
        shared, cells_of = shared_cells(model.source, run)
        codings: list[_Coding] = [*(partial(_codes_in, way) for way in WAYS), cells_of]
        sums, alone = _sums_by(model, codings, [height, width, shared], run)
    (first, count), (second, other), (cells, _) = run.map(partial(_root_of_sums, model), sums)
    return [first, second, np.vstack([cells, _between_bread(model, alone)])], (count, other)


def correlation_of(directions: np.ndarray) -> np.ndarray:
    return directions @ directions.T


def from_root(model: Model, root: np.ndarray, factor: float, df: float) -> Covariance:
    """factor·root′root. A column that holds NaN spoils its own coefficient alone."""
    unknown = np.isnan(root).any(axis=0) | np.isnan(model.coef)
    known = np.where(unknown, 0.0, root).T
    norms = np.where(unknown, np.nan, row_norms(known))
    unit = known / np.where(norms == 0, 1.0, norms)[:, None]
    correlation = partial(correlation_of, unit)
    if unit.shape[1] > 2 * len(unit):  # keep no memory for each cluster
        correlation = partial(np.copy, correlation())
    return Covariance(math.sqrt(factor) * norms, correlation, np.full(len(model.coef), df))


def undefined(model: Model, found: Covariance) -> str:
    spoiled = np.flatnonzero(np.isnan(found.stderr) & ~np.isnan(model.coef))
    return f"{model.variance.name} errors are NaN for {listing(model.names[j] for j in spoiled)}"
