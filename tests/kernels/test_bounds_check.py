"""Vector accesses under NUMBA_BOUNDSCHECK=1: the last valid place passes, the next fails."""

import numba
import numpy as np
import pytest
from numba import types

from fastinfl.kernels import simd
from fastinfl.kernels.jit import helper
from fastinfl.kernels.simd import LANES
from fastinfl.kernels.tiles import aligned

LOAD, STORE, STREAM, PEEK, GATHER, GATHER_FOUR, PREFETCH = range(7)


@helper
def touch(how, a, at, column):
    if how == LOAD:
        return simd.total(simd.load(a, at))
    if how == PEEK:
        return simd.peek(a, at)
    if how == GATHER:
        return simd.total(simd.gather(a, at, column))
    if how == GATHER_FOUR:
        return simd.total(simd.gather_four(a, at, column)[3])
    if how == STORE:
        simd.store(a, at, simd.splat(1.0))
    elif how == STREAM:
        simd.stream(a, at, simd.splat(1.0))
    else:
        simd.prefetch(a, at)
    return 0.0


@pytest.fixture(scope="module")
def access():
    signature = (types.int64, types.float64[:, :], types.int64, types.int64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_BOUNDSCHECK", "1")
        compiled = numba.njit(signature)(lambda how, a, at, column: touch(how, a, at, column))
    numba.config.reload_config()
    return compiled


@pytest.mark.parametrize(
    ("how", "width", "step"),
    [(LOAD, LANES, 1), (STORE, LANES, 1), (STREAM, LANES, LANES), (PEEK, 1, 1)],
)
def test_flat_offsets(access, how, width, step):
    whole = aligned(3, 4 * LANES)
    whole[:] = 0.0
    a = whole[1:2]
    for at in (-step, a.size - width + step):
        with pytest.raises(IndexError):
            access(how, a, at, 0)
    with pytest.raises(IndexError):
        access(how, a[:0], 0, 0)
    assert not whole.any()
    for at in (0, a.size - width):
        access(how, a, at, 0)
    assert a.sum() == (2 * LANES if how in (STORE, STREAM) else 0)


def test_flat_offsets_run_backward_with_the_strides(access):
    a = np.arange(6.0).reshape(2, 3)[::-1]
    assert [access(PEEK, a, at, 0) for at in (-3, 2)] == [0, 5]
    for at in (-4, 3):
        with pytest.raises(IndexError):
            access(PEEK, a, at, 0)


@pytest.mark.parametrize(("how", "width"), [(GATHER, 1), (GATHER_FOUR, 4)])
def test_gathers(access, how, width):
    a = np.arange(400.0).reshape(20, 20)[1 : LANES + 3, 1:7]
    assert access(how, a, 2, 6 - width) == a[2:, 5].sum()
    for row, column in ((-1, 0), (3, 0), (0, -1), (0, 7 - width)):
        with pytest.raises(IndexError):
            access(how, a, row, column)


def test_a_prefetch_may_point_anywhere(access):
    assert access(PREFETCH, np.zeros((1, 1)), 10**6, 0) == 0
