"""Rows against any fit or scatter, whether or not they were part of it."""

from .jit import Matrix, OutMatrix, Strided, Vector, kernel
from .simd import LANES, load, splat, store
from .tiles import STRIDE, TILE, load_tile, multiply, new_tile, pack, padded

ERROR, LENGTH, PREDICTION_LINES = range(3)


@kernel
def predict_rows(
    x: Strided, y: Vector, w: Vector, shift: Vector, maps: Matrix, out: OutMatrix
) -> None:
    """Apply ``maps`` to each row's z = √w·([1, x, y] − shift).

    The last map gives the ``ERROR``, and the squares of the others sum to the ``LENGTH``. The
    lines of ``out`` must be padded to whole panels.
    """
    last, wide = maps.shape[0] - 1, out.shape[1]
    z, mapped, packed = new_tile(shift.size), new_tile(last + 1), pack(maps)
    for start in range(0, y.size, TILE):
        count = TILE if start + TILE < y.size else y.size - start
        load_tile(x, y, w, shift, start, count, z)
        multiply(packed, z, mapped, padded(count))
        for i in range(0, padded(count), LANES):
            squares = splat(0.0)
            for j in range(last):
                squares += load(mapped, j * STRIDE + i) * load(mapped, j * STRIDE + i)
            store(out, ERROR * wide + start + i, load(mapped, last * STRIDE + i))
            store(out, LENGTH * wide + start + i, squares)
