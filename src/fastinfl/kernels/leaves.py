"""The last two rows of a subset: a batch of siblings against all later rows, tile by tile."""

import math
from typing import NamedTuple

from . import bounds
from .bounds import ANDREWS, COEF, COOK, CROSS, ERROR, GAP, LENGTH, Candidates, F
from .jit import Matrix, OutIndexMatrix, OutIndices, OutVector, helper, inline
from .shortfall import root_shortfalls
from .sieve import PairSieve, dismisses, set_rows, set_test
from .simd import LANES, Vec, bits, load, magnitude, splat, store, where
from .tiles import SIDE, STRIDE, TILE, multiply_block

BATCH = 32  # siblings that share one pass over the later rows; each has a bit in a mask
# A sibling's fields follow those of its state: 1/(1 − h), e/(1 − h), its squared length, and its
# inner product with the move after its own deletion (or its effect on the coefficient).
GROW, PRESS, OWN_LENGTH, OWN_CROSS, SIBLING_FIELDS = (bounds.STATE_FIELDS + k for k in range(5))
_GROUP = 4  # the siblings that ``multiply_block`` takes at once
_WHOLE_GROUP = (1 << _GROUP) - 1  # a bit for each
# ``Siblings.products`` has a line for each v of a group and one for each z; scores follow them.
PRODUCT_LINES = 2 * _GROUP
_Z_PRODUCTS, _SCORES = _GROUP * STRIDE, PRODUCT_LINES * STRIDE


class Threshold(NamedTuple):
    """Which subsets to report."""

    score: float  # the least that can matter
    floor: float  # the least r·f/ν
    prune: bool


class Siblings(NamedTuple):
    """Subsets that lack one row and differ only in their last."""

    positions: OutIndices
    fields: OutVector  # BATCH apart
    v: OutVector  # (I − Q′Q)⁻¹q, with Q the rows that the siblings share
    z: OutVector  # the same of metric·v
    products: OutVector  # lines of a tile
    work: OutVector  # for ``root_shortfalls``
    sieve: PairSieve


class Found(NamedTuple):
    """The subsets reported, as positions, and a bound on the score of each."""

    subsets: OutIndexMatrix  # a prefix that needs a refit ends in −1
    scores: OutVector


@inline
def report(found: Found, count: int, path: OutIndices, depth: int, last: int, value: float) -> int:
    """Note the first ``depth`` rows of the path and one more; past the capacity, only count."""
    if count < found.scores.size:
        for j in range(found.subsets.shape[1]):
            found.subsets[count, j] = path[j] if j < depth else last if j == depth else -1
        found.scores[count] = value
    return count + 1


@inline
def has_metric(kind: int) -> bool:
    return kind != F and kind != ANDREWS and kind != COEF


@helper
def _products(q: Matrix, v: OutVector, first: int, low: int, high: int, out: OutVector) -> None:
    """Multiply four vectors into the rows from ``low`` to ``high``, keeping all in registers."""
    (terms, wide), long = q.shape, v.size // BATCH
    for i in range(low, high, SIDE * LANES):
        multiply_block(v, first * long, long, 1, q, i, wide, terms, out, i - low)


@inline
def beaten(candidates: Candidates, threshold: Threshold, batch: Siblings, s: int, low: int) -> int:
    """As bits, the siblings of the register from s that no row from ``low`` on can complete."""
    state = bounds.get_state(batch.fields, s, BATCH, False)
    bound = bounds.best_possible(candidates, state, low, 1, threshold.floor)
    return bits(bound < threshold.score) << s


@inline
def _still_to_remove(batch: Siblings, s: int, needed: float, slack: float) -> tuple[float, float]:
    """What a last row must add to a sibling's S, and the rounding to allow for in 1 − h."""
    blur = 32.0 * slack * batch.fields[bounds.AMP * BATCH + s]
    return needed * (1.0 - blur) - batch.fields[bounds.REMOVED * BATCH + s], blur


@helper
def _set_tests(
    candidates: Candidates, batch: Siblings, count: int, needed: float, least: float
) -> None:
    """Sieve pairs by the S that is ``needed``, or without one by the ``least`` d′X′Xd."""
    p, long, fields = candidates.q.shape[0], batch.v.size // BATCH, batch.fields
    for s in range(-(-count // _GROUP) * _GROUP):
        own = min(s, count - 1)  # the last sibling fills up its group
        grow, press = fields[GROW * BATCH + own], fields[PRESS * BATCH + own]
        more, allowance = _still_to_remove(batch, own, needed, candidates.slack)
        growth = abs(press)
        if not needed > 0.0:
            more = math.sqrt(least) - math.sqrt(fields[bounds.MOVE * BATCH + own])
            growth = grow * math.sqrt(fields[OWN_LENGTH * BATCH + own])
            allowance *= math.sqrt(least) / more
        weight = 1.0 / more if more > 1e-300 else math.inf
        set_test(batch.sieve, s, batch.v, own * long, p, grow, press, weight, growth, allowance)


@inline
def _sifted(
    candidates: Candidates, levels: OutVector, at: int, batch: Siblings, count: int,
    low: int, high: int, by_move: bool,
) -> int:  # fmt: skip
    """As bits, the siblings for which the sieve dismisses every row of a tile."""
    wide = candidates.q.shape[1]
    errors, gaps = at + ERROR * wide, at + GAP * wide
    lengths = at + LENGTH * wide if by_move else -1
    set_rows(batch.sieve, candidates.q, levels, low, high - low, errors, gaps, lengths)
    dismissed = 0
    for first in range(0, count, _GROUP):
        if dismisses(batch.sieve, first, high - low, candidates.q, high, BATCH // _GROUP):
            dismissed |= _WHOLE_GROUP << first
    return dismissed


@inline
def _any_removes(
    levels: OutVector, at: int, wide: int, batch: Siblings, s: int, line: int, count: int,
    needed: float, slack: float,
) -> bool:  # fmt: skip
    """Whether any of these rows may bring S up to ``needed``: the inner loop, with no division."""
    more, blur = _still_to_remove(batch, s, needed, slack)
    if not more > 1e-300:
        return True
    grow, press = batch.fields[GROW * BATCH + s], batch.fields[PRESS * BATCH + s]
    per, most = 1.0 / more, splat(-1.0)
    other = most
    for i in range(0, count, 2 * LANES):
        for half in (0, LANES):
            t = load(batch.products, line + i + half)
            e = load(levels, at + ERROR * wide + i + half) + t * press
            excess = (e * per) * e + ((t * grow) * t - load(levels, at + GAP * wide + i + half))
            most, other = other, where(most > excess, most, excess)
    return bits((most >= -blur) | (other >= -blur)) != 0


@inline
def _scores(
    candidates: Candidates, levels: OutVector, at: int, i: int, batch: Siblings, s: int,
    t: Vec, w: Vec, floor: float,
) -> Vec:  # fmt: skip
    """Scores rounded in the subsets' favour, and inf for those that may be singular."""
    wide, fields = candidates.q.shape[1], batch.fields
    before = bounds.get_state(fields, s, BATCH, True)
    slack, step = candidates.slack * before.amp, t * fields[GROW * BATCH + s]
    gap = load(levels, at + GAP * wide + i) - t * step - slack
    e = load(levels, at + ERROR * wide + i) + t * fields[PRESS * BATCH + s]
    grow = 1.0 / gap
    press, blur, move = e * grow, slack * grow, before.move
    if candidates.kind != F and candidates.kind != ANDREWS:
        cross = load(levels, at + CROSS * wide + i) + step * fields[OWN_CROSS * BATCH + s]
        if candidates.kind == COEF:
            move += press * cross + (magnitude(move) + magnitude(press * cross)) * (2.0 * blur)
        else:
            cross += w * fields[PRESS * BATCH + s]
            length = load(levels, at + LENGTH * wide + i)
            own = press * press * (length + step * (w + w + step * fields[OWN_LENGTH * BATCH + s]))
            move = (move + own) * (1.0 + 4.0 * blur) + (press + press) * cross
    removed = (before.removed + e * press) * (1.0 + blur)
    squares = before.squares + load(candidates.lines, bounds.SQUARE * wide + i)
    value = bounds.score(candidates, removed, before.det * gap, move, squares, floor)
    return where(gap > 16.0 * slack, value, math.inf)


@helper
def finish(
    candidates: Candidates, threshold: Threshold, levels: OutVector, at: int, batch: Siblings,
    count: int, plain: bool, path: OutIndices, depth: int, found: Found, reported: int,
) -> tuple[int, int]:  # fmt: skip
    """Complete each sibling with every later row; return the subsets reported and those scored.

    The lines of the shared rows' fit start at ``levels[at]``. With ``plain``, z equals v.
    """
    n, wide = candidates.n, candidates.q.shape[1]
    odds = max(threshold.floor, threshold.score) if candidates.kind == F else threshold.floor
    needed = (1.0 - 1.0 / (1.0 + odds) if odds > 1.0 else odds / (1.0 + odds)) if odds > 0 else 0.0
    if candidates.removed > 0.0 and odds > 0:
        needed = 1.0 - 1.0 / (candidates.left * (1.0 + odds)) - candidates.slack
    second = _Z_PRODUCTS if has_metric(candidates.kind) and not plain else 0
    alive, scored, low = (1 << count) - 1, 0, (batch.positions[0] + 1) // LANES * LANES
    by_move = not needed > 0.0 and candidates.kind == COOK and threshold.score > 0.0
    sieved = plain and candidates.size == 2 and not threshold.prune and (needed > 0.0 or by_move)
    if sieved:
        _set_tests(candidates, batch, count, needed, threshold.score)
    next_try, pause = low, 0
    while low < n:
        high, dismissed = min(low + TILE, n), 0
        if sieved and low >= next_try:
            dismissed = _sifted(candidates, levels, at, batch, count, low, high, by_move)
            pause = 0 if dismissed else 2 * pause + TILE // 2  # try ever less often in vain
            next_try = low + pause
        if threshold.prune:
            for s in range(0, count, LANES):
                from_here = max(low, min(batch.positions[s] + 1, n - 1))
                alive &= ~beaten(candidates, threshold, batch, s, from_here)
            if not alive:
                break
        for first in range(0, count, _GROUP):
            start = max(low, (batch.positions[first] + 1) // LANES * LANES)
            if not alive >> first & _WHOLE_GROUP or start >= high:
                continue
            if dismissed >> first & 1:
                for s in range(first, min(first + _GROUP, count)):
                    scored += max(0, high - max(start, batch.positions[s] + 1))
                continue
            _products(candidates.q, batch.v, first, start, high, batch.products)
            if second:
                _products(candidates.q, batch.z, first, start, high, batch.products[second:])
            for s in range(first, first + _GROUP):
                after = batch.positions[s]
                if not alive >> s & 1 or after + 1 >= high:
                    continue
                scored += high - max(start, after + 1)
                begin = max(start, (after + 1) // LANES * LANES)
                line = (s - first) * STRIDE - start
                if needed > 0.0 and not _any_removes(
                    levels, at + begin, wide, batch, s, line + begin, high - begin,
                    needed, candidates.slack,
                ):  # fmt: skip
                    continue
                for i in range(begin, high, LANES):
                    t, w = load(batch.products, line + i), load(batch.products, second + line + i)
                    values = _scores(candidates, levels, at, i, batch, s, t, w, threshold.floor)
                    lanes = bits(values >= threshold.score)
                    if lanes:
                        store(batch.products, _SCORES, values)
                        path[depth], known = after, min(depth + 1, candidates.size - 1)
                        if candidates.by_p:
                            root_shortfalls(candidates, path, known, i, batch.work)
                            ratios = bounds.discounted(values, load(batch.work, 0))
                            lanes &= ~bits(ratios < threshold.score)
                        for lane in range(LANES):
                            if lanes >> lane & 1 and after < i + lane < n:
                                value = batch.products[_SCORES + lane]
                                reported = report(found, reported, path, known, i + lane, value)
        low = high
    return reported, scored
