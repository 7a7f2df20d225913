"""Eigenvalues of small symmetric matrices, without LAPACK's threads or call overhead."""

import math

from .jit import OutVector, helper, inline
from .simd import LANES, load, splat, store, total


@inline
def _tridiagonalize(a: OutVector, k: int, wide: int, d: OutVector, off: OutVector) -> None:
    """Reflect the last row away, k − 1 times. ``off`` gets the squared off-diagonal."""
    for i in range(k - 1, 0, -1):
        row, spare = i * wide, k * wide
        d[i] = a[row + i]
        squares = 0.0
        for j in range(i):
            squares += a[row + j] * a[row + j]
        off[i - 1] = squares
        if i == 1 or squares < 1e-60:
            continue
        for j in range(i, wide):
            a[row + j] = 0.0
        norm = math.copysign(math.sqrt(squares), a[row + i - 1])
        scale = 1.0 / (squares + norm * a[row + i - 1])
        a[row + i - 1] += norm
        dot = splat(0.0)
        for at in range(0, i, LANES):
            image = splat(0.0)
            for j in range(i):
                image += a[row + j] * load(a, j * wide + at)
            store(a, spare + at, image * scale)
            dot += image * load(a, row + at)
        half = 0.5 * scale * scale * total(dot)
        for at in range(0, i, LANES):
            store(a, spare + at, load(a, spare + at) - half * load(a, row + at))
        for at in range(0, i, LANES):
            u, w = load(a, row + at), load(a, spare + at)
            for j in range(i):
                store(a, j * wide + at, load(a, j * wide + at) - a[row + j] * w - a[spare + j] * u)
    d[0] = a[0]


@helper
def eigenvalues(a: OutVector, k: int, wide: int, d: OutVector, off: OutVector) -> None:
    """Put the eigenvalues of a k × k matrix of trace about 1 in ``d``, descending.

    Its rows lie ``wide`` apart, in whole registers, with one row to spare. It is used up.
    The iteration is the QL method without square roots, of Pal, Walker and Kahan.
    """
    _tridiagonalize(a, k, wide, d, off)
    for first in range(k - 1):
        for _ in range(60):
            last = first
            while last < k - 1 and off[last] > 1e-32:
                last += 1
            if last == first:
                break
            half = 0.5 * (d[first + 1] - d[first])
            root = math.copysign(math.sqrt(half * half + off[first]), half)
            shift = d[first] - off[first] / (half + root)
            cosine, sine, gamma = 1.0, 0.0, d[last] - shift
            pivot = gamma * gamma
            for i in range(last - 1, first - 1, -1):
                square, before, was = pivot + off[i], gamma, cosine
                off[i + 1] = sine * square
                cosine, sine = pivot / square, off[i] / square
                gamma = cosine * (d[i] - shift) - sine * before
                d[i + 1] = before + (d[i] - gamma)
                pivot = gamma * gamma * (square / pivot) if pivot > 1e-280 else was * off[i]
            off[first], d[first] = sine * pivot, shift + gamma
    for i in range(1, k):
        value, j = d[i], i
        while j > 0 and d[j - 1] < value:
            d[j] = d[j - 1]
            j -= 1
        d[j] = value
