"""What a subset can score at best, given its first rows and the best that the others offer.

All of it is in a subproblem's units, where the residual sum of squares is 1. docs/search.md has the
inequalities.
"""

import math
from typing import NamedTuple

from .jit import Matrix, OutMatrix, OutVector, Vector, inline, kernel
from .simd import Vec, load, magnitude, splat, sqrt, store, where
from .tiles import scratch

# What is maximized: r·f/ν, d′X′Xd/RSS, r·d_full/ν, r·d_kept/ν, −AP, and a coefficient's change.
F, COOK, FULL, KEPT, ANDREWS, COEF = range(6)
# The lines of ``Candidates.lines``: 1 − h, e, the row's inner product with the move so far (or its
# effect on the coefficient), its squared length in the metric, and its original e².
GAP, ERROR, CROSS, LENGTH, SQUARE, LINES = range(6)
# The terms that the tables sum, E, H, W and N in the docs: e², h, and a row's first- and
# second-order part in a move. A scan by p-value has no move, and sums the original e² as W.
ERRORS, LEVERAGES, FIRST_ORDER, SECOND_ORDER, TERMS = range(5)
_EXACT, _COARSE = 4096, 64  # beyond the first positions an entry serves many, to keep tables small


class Candidates(NamedTuple):
    """The rows that may be deleted, in the order of the search, and the rows already gone."""

    q: Matrix  # one line for each coordinate, padded with zeros
    lines: Matrix
    tables: Matrix  # from ``suffix_tables``
    metric: Vector  # d′X′Xd = Σ metric·u² for a move u; for COEF, the change is Σ metric·u
    origin: Vector  # the move that the rows already gone have made
    n: int
    size: int  # rows still to choose
    spare: int  # copies of duplicated rows that were left out, but count in singular subsets
    kind: int
    left: float  # the share of the original RSS that remains
    removed: float  # and the share that is gone
    det: float
    squares: float
    slack: float  # the relative rounding to allow for
    # In a scan by p-value, the rows as they are in the original fit; the fixed ones come last.
    by_p: bool
    original_q: Matrix
    original_e: Vector
    original_slack: float
    fixed: int


class SubsetState(NamedTuple):
    """Some subsets after their deletion, one in each lane."""

    removed: Vec  # S
    det: Vec  # det(I − H)
    move: Vec  # d′X′Xd, or the change in the coefficient
    squares: Vec  # Σe²
    drift: Vec  # a bound on the length of the move within the subproblem
    amp: Vec  # a bound on ‖(I − Q′Q)⁻¹‖
    twist: Vec  # a bound on how that inverse turns a further move into the metric
    shortfall: Vec  # a lower bound on its square root; see shortfall.py


# Where the fields of a state lie in a buffer: in the order of `SubsetState`.
REMOVED, DET, MOVE, SQUARES, DRIFT, AMP, TWIST, SHORTFALL, STATE_FIELDS = range(9)


@inline
def put_state(buffer: OutVector, at: int, step: int, state: SubsetState) -> None:
    for value in state:
        store(buffer, at, value)
        at += step


@inline
def _field(buffer: OutVector, at: int, alone: bool) -> Vec:
    return splat(buffer[at]) if alone else load(buffer, at)


@inline
def get_state(buffer: OutVector, at: int, step: int, alone: bool) -> SubsetState:
    """The states of consecutive subsets, or that of one ``alone`` in every lane."""
    return SubsetState(
        _field(buffer, at + REMOVED * step, alone),
        _field(buffer, at + DET * step, alone),
        _field(buffer, at + MOVE * step, alone),
        _field(buffer, at + SQUARES * step, alone),
        _field(buffer, at + DRIFT * step, alone),
        _field(buffer, at + AMP * step, alone),
        _field(buffer, at + TWIST * step, alone),
        _field(buffer, at + SHORTFALL * step, alone),
    )


@inline
def extended(
    kind: int,
    s: SubsetState,
    gap: Vec,
    e: Vec,
    cross: Vec,
    length: Vec,
    square: Vec,
    shortfall: Vec,
) -> SubsetState:
    """The state after one more row, given by its lines in the fit without the others."""
    grow = 1.0 / gap
    press = e * grow
    span = sqrt(s.amp * (magnitude(1.0 - gap) + 1e-15))
    move, pull = s.move + press * cross, magnitude(cross)
    if kind != COEF:
        move, pull = move + press * (cross + press * length), sqrt(magnitude(length))
    return SubsetState(
        s.removed + e * press, s.det * gap, move, s.squares + square,
        s.drift + magnitude(press) * span, s.amp * grow, s.twist + pull * span * grow, shortfall,
    )  # fmt: skip


@inline
def score(
    candidates: Candidates, removed: Vec, det: Vec, move: Vec, squares: Vec, floor: float
) -> Vec:
    """The objective's value; −inf where r·f/ν stays below ``floor``."""
    if candidates.kind in (COOK, COEF):
        return move
    left = where(removed < 1.0, (1.0 - removed) * candidates.left, 0.0)
    if candidates.kind == ANDREWS:
        return (0.0 - candidates.det) * det * left
    gone = candidates.removed + candidates.left * removed
    top = gone
    if candidates.kind == FULL:
        top = move
    elif candidates.kind == KEPT:
        top = gone * (1.0 + candidates.slack) - squares
        top = where(move < top, move, top)
    return where(left > 0.0, where(gone < floor * left, -math.inf, top / left), math.inf)


@inline
def discounted(ratio: Vec, root_shortfall: Vec) -> Vec:
    """From a bound on r·f/ν, one on the ratio that `p_full` and `p_kept` refer to F(1, ν)."""
    shortfall = where(root_shortfall > 0.0, root_shortfall * root_shortfall, 0.0)
    return ratio * (1.0 - shortfall) - shortfall


@inline
def table_row(position: int) -> int:
    return position if position < _EXACT else _EXACT + (position - _EXACT) // _COARSE


@inline
def best_possible(
    candidates: Candidates, s: SubsetState, position: int, more: int, floor: float
) -> Vec:
    """A bound on the score after ``more`` rows from ``position`` on; inf if maybe singular."""
    row, column = table_row(position), TERMS * (more - 1)
    errors = candidates.tables[row, column + ERRORS]
    leverage = candidates.tables[row, column + LEVERAGES]
    slack = candidates.slack * s.amp
    room = 1.0 - leverage * s.amp - 64.0 * slack
    per, reach = 1.0 / room, math.sqrt(errors) + math.sqrt(leverage) * s.drift
    removed = (s.removed + reach * reach * per) * (1.0 + 4.0 * slack * per)
    move = s.move
    if candidates.kind != F and candidates.kind != ANDREWS:
        first = candidates.tables[row, column + FIRST_ORDER]
        second = candidates.tables[row, column + SECOND_ORDER]
        plain = math.sqrt(errors * leverage)
        if candidates.kind != COEF:
            plain = min(plain, first / math.sqrt(candidates.left))
        drift = (s.drift + s.amp * plain) * per
        gain = first + second * drift + s.twist * (plain + leverage * drift)
        if candidates.kind == COEF:
            move = s.move + gain + (magnitude(s.move) + gain) * (4.0 * slack * per)
        else:
            move = sqrt(magnitude(s.move)) + gain
            move = move * move * (1.0 + 4.0 * slack * per)
    bound = score(candidates, removed, s.det * room, move, s.squares, floor)
    if candidates.by_p:
        original_errors = candidates.tables[row, column + FIRST_ORDER]
        bound = discounted(bound, s.shortfall - math.sqrt(original_errors))
    return where(room > 0.0, bound, math.inf)


@kernel
def suffix_tables(terms: Matrix, size: int, tables: OutMatrix) -> None:
    """For each position and each m up to ``size``, sum the m largest terms from there on.

    ``terms`` has a line for each of the TERMS, and ``tables`` as many columns for each m.
    """
    for line in range(TERMS):
        best = scratch(size)
        for position in range(terms.shape[1] - 1, -1, -1):
            value, i = terms[line, position], size - 1
            if value > best[i]:
                while i > 0 and best[i - 1] < value:
                    best[i] = best[i - 1]
                    i -= 1
                best[i] = value
            if position <= _EXACT or (position - _EXACT) % _COARSE == 0:
                value = 0.0
                for i in range(size):
                    value += best[i]
                    tables[table_row(position), TERMS * i + line] = value
