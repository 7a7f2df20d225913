"""The shortfall of a subset: the part of its residuals that `p_full` and `p_kept` discount.

It is Σe² − ‖g‖²/λ₁ in the original fit. docs/search.md shows how it bounds those p-values.
"""

from .bounds import Candidates
from .jit import OutIndices, OutVector, helper, inline, kernel
from .simd import LANES, Vec, bits, load, peek, splat, sqrt, store, where
from .tiles import scratch

_MOST_STEPS, _SETTLED = 10, 1.00001  # of the power method. Stopping early only loosens the bound


@inline
def _power_step(
    candidates: Candidates, path: OutIndices, depth: int, at: int, work: OutVector, scale: Vec
) -> Vec:
    """Replace the x in ``work`` by scale·Mx, and return ‖Mx‖²/x′Mx, which is at most λ₁."""
    q = candidates.original_q
    p, wide = q.shape
    image, along = p * LANES, splat(0.0)  # Mx follows x in ``work``
    for j in range(p):
        along += load(work, j * LANES) * load(q, j * wide + at)
    form = along * along
    for j in range(p):
        store(work, image + j * LANES, along * load(q, j * wide + at))
    for i in range(-candidates.fixed, depth):
        row, along = wide + i if i < 0 else path[i], splat(0.0)
        for j in range(p):
            along += peek(q, j * wide + row) * load(work, j * LANES)
        form += along * along
        for j in range(p):
            value = load(work, image + j * LANES) + peek(q, j * wide + row) * along
            store(work, image + j * LANES, value)
    length = splat(0.0)
    for j in range(p):
        value = load(work, image + j * LANES)
        length += value * value
        store(work, j * LANES, value * scale)
    return where((length > 1e-280) & (length < 1e280), length / form, 0.0)


@helper
def root_shortfalls(
    candidates: Candidates, path: OutIndices, depth: int, at: int, work: OutVector
) -> None:
    """Bound √shortfall from below, for the fixed rows, ``path[:depth]`` and each row from ``at``.

    ``work`` holds two registers for each coordinate, and gets the result in its first.
    """
    q, e, fixed = candidates.original_q, candidates.original_e, candidates.fixed
    p, wide = q.shape
    last = load(e, at)
    squares, largest = last * last, splat(0.0)  # a lower bound on λ₁, as each leverage is
    for j in range(p):
        value = load(q, j * wide + at)
        largest += value * value
        store(work, j * LANES, value * last)
    for i in range(-fixed, depth):
        row, leverage = wide + i if i < 0 else path[i], 0.0
        squares += e[row] * e[row]
        for j in range(p):
            leverage += q[j, row] * q[j, row]
            store(work, j * LANES, load(work, j * LANES) + q[j, row] * e[row])
        largest = where(largest > leverage, largest, leverage)

    pull = estimate = splat(0.0)
    for j in range(p):
        pull += load(work, j * LANES) * load(work, j * LANES)
    for _ in range(_MOST_STEPS):
        before, estimate = estimate, _power_step(candidates, path, depth, at, work, 1.0 / largest)
        largest = where(estimate > largest, estimate, largest)
        if not bits(estimate > before * _SETTLED):
            break
    slack = 64.0 * candidates.original_slack
    shortfall = squares * (1.0 - slack) - pull / largest
    root = sqrt(shortfall) - slack
    store(work, 0, where((root > 0.0) & (largest > 1e-100), root, 0.0))


@kernel
def root_shortfalls_from(
    candidates: Candidates, path: OutIndices, low: int, out: OutVector
) -> None:
    """The same for the whole path and each candidate from ``low`` on."""
    work = scratch(2 * (candidates.q.shape[0] + 1) * LANES)
    for i in range(0, out.size, LANES):
        root_shortfalls(candidates, path, path.size, low + i, work)
        for lane in range(min(LANES, out.size - i)):
            out[i + lane] = work[lane]
