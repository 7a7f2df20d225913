"""The single-row measures of two-stage least squares.

Leverage and residuals are those of the second stage. Whatever deletes a row redoes both.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...deletion.prediction import Prediction
from ...deletion.refits import Refitter
from ...deletion.single.measuring import NAMED_ONLY, Audit, Corrections, Measurer
from ...design.source import Block
from ...executor import Executor
from ...kernels.instruments import LINES, TwoStages, measure_two_stages
from ...kernels.tiles import aligned
from ...model.model import Model
from ...model.selection import Status, in_use
from ...model.solution import FRAGILE_IN_SEARCH
from .stages import ALL_X, RAW_Y

_NO_EFFECTS = np.empty(0)


def _constants(model: Model) -> TwoStages:
    stages, first, root_rss = model.state, model.first_named, model.solution.root_rss
    x, v, e = stages.structural(model.solution)
    e = e / (root_rss or np.inf)
    # What the instruments span beyond X̂:
    axes = np.linalg.svd(stages.coordinates(x - v)[first : stages.instruments])[0]
    beyond = axes[:, x.shape[1] :].T @ stages.basis[first : stages.instruments]
    maps = np.vstack([x.T, v.T, beyond, e - stages.fitted(e[:, None])[:, 0], e])
    _, lengths, turns = np.linalg.svd(stages.r @ v, full_matrices=False)
    root = (lengths[:, None] * turns)[: len(stages.endogenous)]
    directions = np.nan_to_num(model.coef_map / model.unit_errors[:, None])[:, first:]
    moves = np.vstack([directions, root, stages.r @ e @ stages.r @ v])
    return TwoStages(
        stages.reduction.shift, np.ascontiguousarray(maps), np.ascontiguousarray(moves),
        model.unit_errors, root_rss, float(model.df_resid), float(model.rank), FRAGILE_IN_SEARCH,
    )  # fmt: skip


def _by_refit(model: Model, row: np.ndarray, refitter: Refitter, run: Executor) -> np.ndarray:
    """All lines of one row; NaN if the fit without it loses a coefficient."""
    if not (rest := refitter.without(row).whole):
        return np.full(len(LINES) + 2 * len(model.names), np.nan)
    before, after = (
        Prediction.of(one, one)(one.source.take(row, run), row) for one in (model, rest)
    )
    block, root = model.source.take(row, run), np.sqrt(before.prior[0])
    z = np.r_[1.0, block.further[ALL_X][0], 0.0] - model.state.reduction.shift
    x, absorbed = (
        root * z @ model.state.structural(model.solution)[0],
        model.absorbed_leverage(block)[0],
    )
    error, press = (root * (one.observed - one.expected)[0] for one in (before, after))
    move = model.solution.in_q((model.solution.slopes - rest.solution.slopes)[None])[0]
    named, dfbeta = np.square(move[model.first_named :]).sum(), model.coef - rest.coef
    with np.errstate(divide="ignore", invalid="ignore"):
        per_sigma, variance = 1 / np.float64(rest.sigma), np.float64(model.sigma) ** 2
        lines = (
            before.residual[0] * per_sigma,
            press / root,
            rest.sigma,
            (named + press**2 * absorbed) / (model.rank * variance),
            named / (model.named_rank * variance),
            (press - error) * per_sigma / np.sqrt(x @ x + absorbed),
        )
        return np.r_[lines, dfbeta * per_sigma / model.unit_errors, dfbeta]


class TwoStageMeasurer:
    """It is used as `Measurer` is, whose lines come first in its output."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        corrections: Corrections,
        tallies: Sequence[tuple[str, float, float]] = (),
    ) -> None:
        k, count = len(model.names), len(LINES)
        self._lines = {name: np.array([line]) for line, name in enumerate(LINES)}
        self._lines |= {"dfbetas": count + np.arange(k), "dfbeta": count + k + np.arange(k)}
        self.names, self.corrections, self._tallies = list(names), corrections, tallies
        shared = [name for name in names if name not in self._lines]
        others = [tally for tally in tallies if tally[0] not in self._lines]
        self._second_stage = Measurer(model, shared, corrections, others)
        self._own = [name for name in names if name in self._lines]
        self.height = self._second_stage.height + len(self._lines_of(self._own))
        self._constants, self._effects = _constants(model), model.effects

    @staticmethod
    def amended(model: Model, known: Corrections, run: Executor) -> Corrections:
        """Add the values of the fragile rows, from refits."""
        refitter, codes = Refitter(model, run), known.codes.copy()
        own = np.array([_by_refit(model, row, refitter, run) for row in known.rows[:, None]])
        if len(own):
            sigmas = own[:, LINES.index("deleted_sigma")]
            status = np.where(sigmas == 0, Status.EXACT_WITHOUT, np.isnan(sigmas) * Status.SINGULAR)
            codes = np.where(codes == Status.LEVERAGE_ONE, codes, status).astype(np.uint8)
        return replace(known, codes=codes, own=own)

    def _lines_of(self, names: Sequence[str]) -> np.ndarray:
        return np.concatenate([np.empty(0, np.int64), *(self._lines[name] for name in names)])

    def _named(self, names: Sequence[str], out: np.ndarray) -> dict[str, np.ndarray]:
        edges = np.cumsum([0, *(len(self._lines[name]) for name in names)])
        parts = [out[edges[i] : edges[i + 1]] for i in range(len(names))]  # lazy ones stay lazy
        return {n: part[0] if n in LINES else part.T for n, part in zip(names, parts, strict=False)}

    def columns(self, out: np.ndarray, length: int) -> dict[str, np.ndarray]:
        found = self._second_stage.columns(out, length)
        found |= self._named(self._own, out[self._second_stage.height :, :length])
        return {name: found[name] for name in self.names}

    def _write(
        self, names: Sequence[str], block: Block, rows: np.ndarray, status: np.ndarray,
        out: np.ndarray, offset: int,
    ) -> np.ndarray:  # fmt: skip
        """``status`` is that of the block's ``rows``. Returns those that are fragile."""
        absorbed = self._effects.leverage(block) if self._effects else _NO_EFFECTS
        lines, fragile = self._lines_of(names), np.empty(len(block), np.int64)
        x, y = block.further[ALL_X], np.ascontiguousarray(block.further[RAW_Y])
        count = measure_two_stages(
            x, y, block.w, absorbed, self._constants, lines, out, offset, fragile
        )
        own, fragile, known = (
            out[:, offset : offset + len(block)],
            fragile[:count],
            self.corrections,
        )
        if status.any():
            is_blank = ~in_use(status) | (status == Status.LEVERAGE_ONE)
            own[:, is_blank] = np.nan
            pinned = np.flatnonzero(absorbed == 1)
            pinned, scales = pinned[in_use(status[pinned])], self._constants.scales
            for name, values in self._named(names, own).items():
                if name in NAMED_ONLY:
                    values[pinned] = 0.0 if name in LINES else 0 * scales
            fragile = fragile[~is_blank[fragile]]
        if len(known.rows):
            patched = np.flatnonzero(np.isin(rows, known.rows))
            own[:, patched] = known.own[np.searchsorted(known.rows, rows[patched])][:, lines].T
        return rows[fragile]

    def _counts(self, block: Block, status: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Of the rows outside each tally's limits."""
        if not (names := [name for name, _, _ in self._tallies if name in self._lines]):
            return others
        out = aligned(len(self._lines_of(names)), len(block))
        self._write(names, block, block.positions(), status, out, 0)
        values, rest, counts = self._named(names, out[:, : len(block)]), iter(others), []
        for name, lower, upper in self._tallies:
            if name in values:
                outside = (values[name] < lower) | (values[name] > upper)
                counts.append(outside.reshape(len(block), -1).any(axis=1).sum())
            else:
                counts.append(next(rest))
        return np.array(counts, float)

    def write(self, block: Block, out: np.ndarray, status: np.ndarray, offset: int) -> Audit:
        first, own = np.split(out, [self._second_stage.height])
        audit = self._second_stage.write(block, first, status, offset)
        codes = status[offset : offset + len(block)]
        fragile = self._write(self._own, block, block.positions(), codes, own, offset)
        counts = self._counts(block, codes, audit.counts)
        return audit._replace(fragile=np.union1d(audit.fragile, fragile), counts=counts)

    def measure(self, block: Block) -> tuple[np.ndarray, np.ndarray, Audit]:
        out, status = aligned(self.height, len(block)), np.empty(len(block), np.uint8)
        return out, status, self.write(block, out, status, 0)

    def measure_taken(
        self, block: Block, rows: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        found, status = self._second_stage.measure_taken(block, rows)
        out = aligned(len(self._lines_of(self._own)), len(block))
        self._write(self._own, block, rows, status, out, 0)
        found |= self._named(self._own, out[:, : len(block)])
        return {name: found[name] for name in self.names}, status
