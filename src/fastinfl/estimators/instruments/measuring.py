"""The single-row measures of two-stage least squares.

Leverage and residuals are those of the second stage. Whatever deletes a row redoes both.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...deletion.deleter import Deleter
from ...deletion.prediction import Prediction
from ...deletion.single.measuring import NAMED_ONLY, Audit, Corrections, Measurer
from ...design.source import Block
from ...executor import Executor
from ...kernels.instruments import LINES, TwoStages, measure_two_stages
from ...model.model import Model
from ...model.selection import Status, in_use
from ...model.solution import FRAGILE_IN_SEARCH
from .stages import ALL_X, RAW_Y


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


def _by_refit(model: Model, row: np.ndarray, deleter: Deleter, run: Executor) -> np.ndarray:
    """All lines of one row; NaN if the fit without it loses a coefficient."""
    if not (rest := deleter.without(row).whole):
        return np.full(len(LINES) + 2 * len(model.names), np.nan)
    before, after = (
        Prediction.of(one, one)(one.source.take(row, run), row) for one in (model, rest)
    )
    block, root = model.source.take(row, run), np.sqrt(before.prior[0])
    z = np.r_[1.0, block.further[ALL_X][0], 0.0] - model.state.reduction.shift
    x = root * z @ model.state.structural(model.solution)[0]
    absorbed = model.absorbed_leverage(block)[0]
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


class TwoStageMeasurer(Measurer):
    """The lines of the second stage come first in its output, and then those of both stages."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        corrections: Corrections,
        tallies: Sequence[tuple[str, float, float]] = (),
    ) -> None:
        k, count = len(model.names), len(LINES)
        known = {name: [line] for line, name in enumerate(LINES)}
        known |= {
            "dfbetas": [*range(count, count + k)],
            "dfbeta": [*range(count + k, count + 2 * k)],
        }
        others = [tally for tally in tallies if tally[0] not in known]
        super().__init__(model, [name for name in names if name not in known], corrections, others)
        self.names, self._tallies, self._first = list(names), tallies, self.height
        self._own: dict[str, int | slice] = {}
        lines: list[int] = []
        for name in dict.fromkeys([*names, *(tally[0] for tally in tallies)]):
            if name in known:
                start, lines = len(lines), lines + known[name]
                self._own[name] = start if name in LINES else slice(start, len(lines))
        self._own_lines, self.height = np.array(lines, np.int64), self._first + len(lines)
        self._constants = _constants(model)

    @staticmethod
    def amended(model: Model, known: Corrections, run: Executor) -> Corrections:
        """Add the values of the fragile rows, from refits."""
        deleter, codes = Deleter(model, run), known.codes.copy()
        own = np.array([_by_refit(model, row, deleter, run) for row in known.rows[:, None]])
        if len(own):
            sigmas = own[:, LINES.index("deleted_sigma")]
            status = np.where(sigmas == 0, Status.EXACT_WITHOUT, np.isnan(sigmas) * Status.SINGULAR)
            codes = np.where(codes == Status.LEVERAGE_ONE, codes, status).astype(np.uint8)
        return replace(known, codes=codes, own=own)

    def columns(self, out: np.ndarray, length: int) -> dict[str, np.ndarray]:
        found, own = super().columns(out, length), out[self._first :, :length]
        return {
            name: found[name] if name in found else own[self._own[name]].T for name in self.names
        }

    def _write(
        self, block: Block, w: np.ndarray, codes: np.ndarray | None, mine: slice | np.ndarray,
        patched: np.ndarray, out: np.ndarray, status: np.ndarray, offset: int,
    ) -> Audit:  # fmt: skip
        first, out = np.split(out, [self._first])
        audit = super()._write(block, w, codes, mine, patched, first, status, offset)
        absorbed = self._effects.leverage(block) if self._effects else np.empty(0)
        x, y = block.further[ALL_X], np.ascontiguousarray(block.further[RAW_Y])
        fragile, lines = np.empty(len(block), np.int64), self._own_lines
        count = measure_two_stages(
            x, y, block.w, absorbed, self._constants, lines, out, offset, fragile
        )
        span, fragile = slice(offset, offset + len(block)), fragile[:count]
        own, status = out[:, span], status[span]
        if status.any():
            is_blank = ~in_use(status) | (status == Status.LEVERAGE_ONE)
            own[:, is_blank], fragile = np.nan, fragile[~is_blank[fragile]]
            pinned = np.flatnonzero(absorbed == 1)
            pinned, zeros = pinned[in_use(status[pinned])], 0 * self._constants.scales[:, None]
            for name in self._own.keys() & NAMED_ONLY:
                own[self._own[name], pinned] = 0.0 if name in LINES else zeros
        if len(patched):
            own[:, patched] = self.corrections.own[mine][:, lines].T
        others, counts = iter(audit.counts), []
        for name, lower, upper in self._tallies:
            if name in self._own:
                values = np.atleast_2d(own[self._own[name]])
                counts.append(((values < lower) | (values > upper)).any(axis=0).sum())
            else:
                counts.append(next(others))
        fragile = np.union1d(audit.fragile, fragile + block.start)
        return audit._replace(fragile=fragile, counts=np.array(counts, float))
