"""Tells a fit that is still moving from one that would move for ever.

The likelihood has no maximum if some direction takes rows toward their own responses, 0 or 1,
and leaves all other rows where they are. Fisher's steps turn into that direction, and so name the
rows. The verdict is the rank of the other rows, which no step and no working weight enters.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...deletion.prediction import predict
from ...design.source import NO_WEIGHTS, Block, Source
from ...errors import listing
from ...executor import Executor
from ...model.estimator import OBSERVED
from ...model.model import Separated
from ...text import and_more
from .steps import GlmRows, Step
from .working import Predictor, Working

_MOVING = 5e-3  # separated rows move by about 1 in a step, and by 1/η or less with other links
STILL = 1e-5  # of a predictor: far under any such move, and far over rounding
_SETTLED = 1e-7  # of a row's own predictor: the precision of the estimate
_LOST = 1e-20  # of the mean weight. A lighter row is under ten digits down in the factor
_SPARE = 0.1  # of a residual, which no rounding explains


class Moves(NamedTuple):
    """What a step does to the rows' linear predictors."""

    escaping: np.ndarray  # the positions of the rows that move toward their own responses
    arrived: np.ndarray  # those of them that are so near that their moves are only rounding
    others_still: bool
    settled: bool  # whether all rows are still
    all_right: bool  # whether the predictor already puts every row on its own side

    def merge(self, other: "Moves") -> "Moves":
        rows = map(np.concatenate, zip(self[:2], other[:2], strict=True))
        flags = (a and b for a, b in zip(self[2:], other[2:], strict=True))
        return Moves._make([*rows, *flags])


def lost_weight(step: Step) -> float:
    """The working weight under which a step tells nothing of a row."""
    return _LOST * step.reduction.r[0, 0] ** 2 / step.reduction.n


def _moves(rows: GlmRows, at: Predictor, change: Predictor, lost: float, block: Block) -> Moves:
    used, family = rows.used(block), rows.family
    eta, move = at.of(block, family)[used], change.of(block, family)[used]
    sides, positions = family.sides(block.y[used]), block.positions()[used]
    arrived = (Working(family, at)(block).w[used] <= lost) & (sides != 0)
    escaping = (sides * move > _MOVING) | arrived
    return Moves(
        positions[escaping],
        positions[arrived],
        bool((escaping | (np.abs(move) < STILL)).all()),
        bool((np.abs(move) < _SETTLED * (1 + np.abs(eta))).all()),
        bool((sides * eta > _MOVING).all()),
    )


def moves_of(source: Source, rows: GlmRows, step: Step, run: Executor) -> Moves:
    """Make one pass."""
    measure = partial(_moves, rows, step.start, step.proposal.less(step.start), lost_weight(step))
    return source.reduce(measure, Moves.merge, run, "Checking")


def keeps_sides(rows: GlmRows, shift: np.ndarray, errors: np.ndarray, block: Block) -> bool:
    """Whether each working row of a 0 or a 1 stays on its side of the fit, with room to spare.

    The two ``errors`` map a row to its residual before a deletion, and after it. Weighted, the
    latter are orthogonal to the columns. So if they all have the sign of their side, no direction
    takes rows only toward their responses (Stiemke's lemma), and there is no separation.
    """
    used = rows.used(block)
    sides = rows.family.sides(block.further[OBSERVED][used])
    before, after = (predict(block, NO_WEIGHTS, shift, line[None])[0][used] for line in errors)
    return bool(((sides * after > _SPARE * np.abs(before)) | (sides == 0)).all())


def _driving_columns(source: Source, direction: Predictor) -> list[str]:
    x = source.sample().x
    spreads = np.ptp(x, axis=0) if len(x := x[np.isfinite(x).all(axis=1)]) else 0
    sizes = np.abs(direction.slopes[1:]) * np.where(spreads > 0, spreads, 1.0)
    order = np.argsort(-sizes, kind="stable")
    return [source.names[j] for j in order if sizes[j] > 100 * STILL]


def separation(source: Source, rows: GlmRows, step: Step, escaping: np.ndarray | None) -> Separated:
    """The error that names the cause. ``escaping`` is None if all rows are."""
    n, whole = step.reduction.n, escaping is None or len(escaping) == step.reduction.n
    direction = step.start if escaping is None else step.proposal.less(step.start)
    columns = _driving_columns(source, direction)
    cause = listing(columns, 4) if columns else "the absorbed effects" if step.effects else None
    which = f"all {n:,} rows"
    if escaping is not None and not whole:
        which = source.locate(int(escaping[0])) + and_more(len(escaping), 1)
    what = "the outcome" if rows.family.is_binomial else "a count of zero"
    error = Separated(
        f"The data are {'completely' if whole else 'partly'} separated: {what} is predicted "
        f"perfectly in {which}, by {cause or 'the intercept'}. The likelihood "
        "then has no maximum, and coefficients grow without limit. Merge rare categories, or "
        "leave out such a predictor" + ("." if whole else " or those rows.")
    )
    error.rows = None if whole else escaping
    return error
