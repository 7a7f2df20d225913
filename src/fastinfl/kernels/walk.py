"""The depth-first walk over subsets, which deletes each prefix once for all its completions.

It is a filter: it reports every subset that may reach the threshold, and it can stop and resume.
"""

import math
from typing import NamedTuple

import numpy as np

from . import bounds, leaves
from .bounds import COEF, CROSS, ERROR, GAP, LENGTH, SQUARE, STATE_FIELDS, Candidates, best_possible
from .jit import OutIndices, OutVector, helper, inline, kernel
from .leaves import BATCH, Found, Siblings, Threshold, beaten, finish, has_metric, report
from .shortfall import root_shortfalls
from .sieve import PairSieve, sieve_sizes, singles
from .simd import LANES, bits, load, splat, sqrt, store, total
from .tiles import PANEL, new_tile, scratch

_NODE_WORK = 4000  # in the units of the budget, where scoring a subset costs p + 8
_LEVEL_LINES = SQUARE  # the lines before this one change as rows are deleted
# ``Stack.fields`` at one depth.
_GROW, _PRESS, _LENGTH, _CROSS, _ROW_FIELDS = range(5)
# The masks at one depth: where a register of rows starts, and as bits which of them to follow and
# which to hand back for a refit.
_START, _FOLLOW, _REFIT, _MASK_FIELDS = range(4)


class Stack(NamedTuple):
    """What is known at each depth. Depth d has the first d rows of the path deleted."""

    levels: OutVector  # the candidates' lines that change, as they are at each depth
    filled: OutIndices  # how far those have been worked out
    states: OutVector
    fields: OutVector  # of the last row deleted, as for a sibling
    v: OutVector
    z: OutVector
    drift: OutVector  # the move within the subproblem
    dots: OutVector
    shortfalls: OutVector  # a register at each depth, for the rows that may come next
    work: OutVector  # for ``root_shortfalls``


@inline
def _fill(candidates: Candidates, stack: Stack, depth: int, end: int) -> None:
    """Work out the lines at this depth and above, up to position ``end``."""
    p, wide = candidates.q.shape
    long, levels = stack.v.size // candidates.size, stack.levels
    for i in range(stack.filled[0], end, LANES):
        for line in range(_LEVEL_LINES):
            store(levels, line * wide + i, load(candidates.lines, line * wide + i))
    stack.filled[0] = max(stack.filled[0], end)
    for d in range(1, depth + 1):
        own = _ROW_FIELDS * d
        grow, press = stack.fields[own + _GROW], stack.fields[own + _PRESS]
        own_length, own_cross = stack.fields[own + _LENGTH], stack.fields[own + _CROSS]
        for i in range(stack.filled[d], end, LANES):
            t = w = splat(0.0)
            for j in range(p):
                t += stack.v[d * long + j] * load(candidates.q, j * wide + i)
                w += stack.z[d * long + j] * load(candidates.q, j * wide + i)
            above, here = _LEVEL_LINES * (d - 1) * wide + i, _LEVEL_LINES * d * wide + i
            step = t * grow
            store(levels, here + GAP * wide, load(levels, above + GAP * wide) - t * step)
            store(levels, here + ERROR * wide, load(levels, above + ERROR * wide) + t * press)
            cross = load(levels, above + CROSS * wide) + step * own_cross + w * press
            store(levels, here + CROSS * wide, cross)
            length = load(levels, above + LENGTH * wide) + step * (w + w + step * own_length)
            store(levels, here + LENGTH * wide, length)
        stack.filled[d] = max(stack.filled[d], end)


@inline
def _apply_inverse(stack: Stack, depth: int, long: int, x: OutVector, at: int) -> None:
    """Multiply a vector by (I − Q′Q)⁻¹ = I + Σvv′/(1 − h) over the rows deleted."""
    for d in range(1, depth + 1):
        dot = splat(0.0)
        for j in range(0, long, LANES):
            dot += load(stack.v, d * long + j) * load(x, at + j)
        stack.dots[d] = total(dot) * stack.fields[_ROW_FIELDS * d + _GROW]
    for j in range(0, long, LANES):
        value = load(x, at + j)
        for d in range(1, depth + 1):
            value += stack.dots[d] * load(stack.v, d * long + j)
        store(x, at + j, value)


@inline
def _delete(
    candidates: Candidates, stack: Stack, depth: int, row: int, v: OutVector, z: OutVector, at: int
) -> tuple[float, float, float, float]:
    """Put a row's two vectors at ``at``, and return its fields."""
    p, wide = candidates.q.shape
    long, here = stack.v.size // candidates.size, _LEVEL_LINES * depth * wide + row
    for j in range(p):
        v[at + j] = candidates.q[j, row]
    _apply_inverse(stack, depth, long, v, at)
    grow = 1.0 / stack.levels[here + GAP * wide]
    press = stack.levels[here + ERROR * wide] * grow
    length, cross = stack.levels[here + LENGTH * wide], stack.levels[here + CROSS * wide]
    if has_metric(candidates.kind):
        for j in range(p):
            z[at + j] = v[at + j] * candidates.metric[j]
        _apply_inverse(stack, depth, long, z, at)
        cross += press * length
    return grow, press, length, cross


@inline
def _descend(candidates: Candidates, stack: Stack, path: OutIndices, depth: int) -> None:
    """Delete the path's row at a depth, and work out the state below with exact lengths."""
    p, row = candidates.q.shape[0], path[depth]
    long, d = stack.v.size // candidates.size, depth + 1
    grow, press, length, cross = _delete(candidates, stack, depth, row, stack.v, stack.z, d * long)
    own = _ROW_FIELDS * d
    stack.fields[own + _GROW], stack.fields[own + _PRESS] = grow, press
    stack.fields[own + _LENGTH], stack.fields[own + _CROSS] = length, cross
    stack.filled[d] = (row + 1) // LANES * LANES
    span = drift = move = 0.0
    for j in range(p):
        at = d * long + j
        stack.drift[at] = stack.drift[at - long] + press * stack.v[d * long + j]
        span += stack.v[d * long + j] ** 2
        drift += stack.drift[at] ** 2
        whole = candidates.origin[j] + stack.drift[at]
        move += candidates.metric[j] * (whole if candidates.kind == COEF else whole * whole)
    pull = abs(cross) if candidates.kind == COEF else math.sqrt(abs(length))
    states, above, here = stack.states, depth * STATE_FIELDS, d * STATE_FIELDS
    states[here + bounds.REMOVED] = states[above + bounds.REMOVED] + press * press / grow
    states[here + bounds.DET] = states[above + bounds.DET] / grow
    states[here + bounds.MOVE] = move
    states[here + bounds.SQUARES] = states[above + bounds.SQUARES] + candidates.lines[SQUARE, row]
    states[here + bounds.DRIFT] = math.sqrt(drift)
    states[here + bounds.AMP] = states[above + bounds.AMP] + span * grow
    states[here + bounds.TWIST] = states[above + bounds.TWIST] + pull * math.sqrt(span) * grow
    states[here + bounds.SHORTFALL] = stack.shortfalls[depth * LANES + row % LANES]


@inline
def _open(
    candidates: Candidates, threshold: Threshold, stack: Stack, depth: int, position: int
) -> bool:
    """Whether the rows from this position on can still complete the prefix."""
    state = bounds.get_state(stack.states, depth * STATE_FIELDS, 1, True)
    bound = best_possible(candidates, state, position, candidates.size - depth, threshold.floor)
    return not (threshold.prune and bits(bound < threshold.score))


@inline
def _children(
    candidates: Candidates,
    threshold: Threshold,
    stack: Stack,
    path: OutIndices,
    depth: int,
    at: int,
    states: OutVector,
) -> tuple[int, int]:
    """Try a register of rows as the next; return as bits those to follow and those to refit."""
    wide, levels = candidates.q.shape[1], stack.levels
    _fill(candidates, stack, depth, at + LANES)
    here = _LEVEL_LINES * depth * wide + at
    parent = bounds.get_state(stack.states, depth * STATE_FIELDS, 1, True)
    gap = load(levels, here + GAP * wide)
    square, follow = load(candidates.lines, SQUARE * wide + at), (1 << LANES) - 1
    shortfall = parent.shortfall - sqrt(square)
    for exact in range(2):  # exact shortfalls are slow, so only where they may rule a row out
        child = bounds.extended(
            candidates.kind, parent, gap, load(levels, here + ERROR * wide),
            load(levels, here + CROSS * wide), load(levels, here + LENGTH * wide),
            square, shortfall,
        )  # fmt: skip
        if not threshold.prune:
            break
        bound = best_possible(candidates, child, at, candidates.size - depth - 1, threshold.floor)
        follow &= ~bits(bound < threshold.score)
        if exact or not candidates.by_p or not follow & bits(bound < math.inf):
            break
        root_shortfalls(candidates, path, depth, at, stack.work)
        shortfall = load(stack.work, 0)
    bounds.put_state(states, 0, LANES, child)
    store(stack.shortfalls, depth * LANES, shortfall)
    # Lost digits cost only reports, so where few rows remain it pays to lose more of them.
    least = (1e-6 if candidates.n - at > 64 else 1e-10) * child.amp
    singular = bits(gap < (32.0 * candidates.slack) * parent.amp)
    return follow | singular, singular | bits(1.0 - child.removed < least)


@helper
def _needed(
    candidates: Candidates, threshold: Threshold, batch: Siblings, count: int, position: int
) -> bool:
    """Whether any sibling can still be completed from this position on."""
    alive = (1 << count) - 1
    for s in range(0, count, LANES):
        alive &= ~beaten(candidates, threshold, batch, s, position)
    return alive != 0


@kernel
def walk(
    candidates: Candidates,
    threshold: Threshold,
    path: OutIndices,
    base: int,
    stride: int,
    budget: int,
    enough: int,
    found: Found,
) -> tuple[int, int, int, int, int]:
    """Visit the subsets that start with ``path[:base]`` and then every stride-th row from the next.

    It stops when the budget is spent or ``enough`` subsets are reported; ``found`` must hold n
    more. Returns the subsets reported, those scored, the work done, the depth at which ``path``
    now holds the next row to visit (−1 at the end), and where the bounds close the first level.
    """
    n, size, (p, wide) = candidates.n, candidates.size, candidates.q.shape
    long, whole = -(-p // LANES) * LANES, -(-n // LANES) * LANES + PANEL
    levels = np.empty(_LEVEL_LINES * max(size - 1, 1) * wide + 8)  # too long to clear for each task
    stack = Stack(
        levels=levels[(8 - np.int64(levels.ctypes.data) // 8 % 8) % 8 :],  # starts on a cache line
        filled=np.zeros(size, np.int64),
        states=scratch(size * STATE_FIELDS),
        fields=scratch(_ROW_FIELDS * size),
        v=scratch(size * long)[: size * long],  # a length that the compiler sees is 10% faster
        z=scratch(size * long),
        drift=scratch(size * long),
        dots=scratch(size),
        shortfalls=scratch(size * LANES),
        work=scratch(2 * (p + 1) * LANES),
    )
    rows, tests = sieve_sizes(p, BATCH)
    batch = Siblings(
        np.zeros(BATCH, np.int64), scratch(leaves.SIBLING_FIELDS * BATCH),
        scratch(BATCH * long)[: BATCH * long], scratch(BATCH * long),
        new_tile(leaves.PRODUCT_LINES), stack.work, PairSieve(singles(rows), singles(tests)),
    )  # fmt: skip
    children, masks = scratch(STATE_FIELDS * LANES), np.full((size, _MASK_FIELDS), -1, np.int64)
    stack.filled[0] = path[0] // LANES * LANES
    stack.states[bounds.DET] = stack.states[bounds.AMP] = 1.0
    stack.states[bounds.SQUARES] = candidates.squares
    for j in range(p):
        power = 1 if candidates.kind == COEF else 2
        stack.states[bounds.MOVE] += candidates.metric[j] * candidates.origin[j] ** power
    if size == 1:  # a sibling that deletes nothing
        _fill(candidates, stack, 0, whole)
        batch.positions[0] = -1
        for field in range(STATE_FIELDS):
            batch.fields[field * BATCH] = stack.states[field]
        reported, scored = finish(
            candidates, threshold, stack.levels, 0, batch, 1, True, path, 0, found, 0
        )
        return reported, scored, scored * (p + 8), -1, n
    for depth in range(base):
        _fill(candidates, stack, depth, (path[depth] // LANES + 1) * LANES)
        if candidates.by_p:
            root_shortfalls(candidates, path, depth, path[depth] // LANES * LANES, stack.work)
            store(stack.shortfalls, depth * LANES, load(stack.work, 0))
        _descend(candidates, stack, path, depth)
    low, closed = path[base], n
    while low < closed:
        middle = (low + closed) // 2
        if _open(candidates, threshold, stack, base, middle):
            low = middle + 1
        else:
            closed = middle

    depth, most = base, max(4, min(BATCH, budget // (n * (p + 8)) // 4 * 4))
    reported = scored = work = waiting = before = 0
    while True:
        row, step = path[depth], stride if depth == base else 1
        over = row >= min(n, n + candidates.spare - (size - depth - 1))
        if waiting and (over or waiting == most):
            end, first = whole, batch.positions[0]
            if threshold.prune:  # the lines are needed only as far as the prefix stays open
                end = first + 256
                while end < n and _needed(candidates, threshold, batch, waiting, end):
                    end *= 2
                end = min(whole, end // LANES * LANES + 512)
            _fill(candidates, stack, depth, end)
            plain = depth == 0 and candidates.removed == 0.0 and candidates.det == 1.0
            reported, count = finish(
                candidates, threshold, stack.levels, _LEVEL_LINES * depth * wide, batch, waiting,
                plain, path, depth, found, reported,
            )  # fmt: skip
            path[depth], waiting = row, 0
            work += count * (p + 8) + _NODE_WORK
            if reported > found.scores.size:  # too many: take this batch again, one at a time
                path[depth], reported, most, count = first, before, 1, 0
                masks[depth, _START] = -1
            scored += count
            continue
        if over:
            if depth == base:
                return reported, scored, work, -1, closed
            depth -= 1
            path[depth] += stride if depth == base else 1
            continue
        if not waiting and (work > budget or reported >= enough):
            return reported, scored, work, depth, closed
        at = row // LANES * LANES
        if masks[depth, _START] != at:
            if not _open(candidates, threshold, stack, depth, row):
                path[depth] = n
                continue
            masks[depth, _START] = at
            follow, refit = _children(candidates, threshold, stack, path, depth, at, children)
            masks[depth, _FOLLOW], masks[depth, _REFIT] = follow, refit
            work += _NODE_WORK // 4
        lane = row - at
        if not masks[depth, _FOLLOW] >> lane & 1:
            path[depth] += step if masks[depth, _FOLLOW] >> lane or step > 1 else LANES - lane
        elif masks[depth, _REFIT] >> lane & 1:
            reported = report(found, reported, path, depth, row, math.inf)
            path[depth] += step
        elif depth == size - 2:
            before = before if waiting else reported
            batch.positions[waiting] = row
            for field in range(STATE_FIELDS):
                batch.fields[field * BATCH + waiting] = children[field * LANES + lane]
            own = _delete(candidates, stack, depth, row, batch.v, batch.z, waiting * long)
            for field in range(_ROW_FIELDS):
                batch.fields[(STATE_FIELDS + field) * BATCH + waiting] = own[field]
            waiting += 1
            work += _NODE_WORK // 4
            path[depth] += step
        else:
            _descend(candidates, stack, path, depth)
            depth += 1
            path[depth], masks[depth, _START] = row + 1, -1
            work += _NODE_WORK
