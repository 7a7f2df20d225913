"""What a careful user writes without fastinfl."""

import functools
import shutil
import subprocess
import timeit
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg


def numpy_baseline(X, y):
    """SciPy's economic QR, then seven vectorized measures."""
    n, p = len(y), X.shape[1] + 1
    design = np.empty((n, p), order="F")
    design[:, 0], design[:, 1:] = 1.0, X
    q, r = scipy.linalg.qr(design, mode="economic", overwrite_a=True, check_finite=False)
    e = y - q @ (q.T @ y)
    h = np.einsum("ij,ij->i", q, q)
    gap = 1 - h
    rss = e @ e
    s2 = rss / (n - p)
    deleted = (rss - e * e / gap) / (n - p - 1)
    internal = e / np.sqrt(s2 * gap)
    external = e / np.sqrt(deleted * gap)
    inverse = scipy.linalg.solve_triangular(r, np.eye(p))
    dfbetas = q @ (inverse / np.linalg.norm(inverse, axis=1)[:, None]).T
    dfbetas *= (e / (gap * np.sqrt(deleted)))[:, None]
    return {
        "leverage": h,
        "studentized_internal": internal,
        "studentized_external": external,
        "cooks_d": internal**2 * h / (p * gap),
        "dffits": external * np.sqrt(h / gap),
        "covratio": (deleted / s2) ** p / gap,
        "dfbetas": dfbetas,
    }


def _q_and_residuals(X, y):
    q = scipy.linalg.qr(np.column_stack([np.ones(len(y)), X]), mode="economic")[0]
    return q, y - q @ (q.T @ y)


def pair_baseline(X, y, rows):
    """The best S among the first ``rows`` rows paired with all: ``rows`` × n cells."""
    q, e = _q_and_residuals(X, y)
    gap = 1 - np.einsum("ij,ij->i", q, q)
    best, squares = 0.0, e * e
    for start in range(0, rows, 64):
        block = slice(start, start + 64)
        h = q[block] @ q.T
        np.fill_diagonal(h[:, start:], 0.0)
        top = squares[block, None] * gap + gap[block, None] * squares + 2 * e[block, None] * e * h
        removed = top / (gap[block, None] * gap - h * h)
        np.fill_diagonal(removed[:, start:], 0.0)
        best = max(best, removed.max())
    return best


def solve_baseline(X, y, subsets):
    """The best S among some subsets, by one batched solve for each 10,000."""
    q, e = _q_and_residuals(X, y)
    best, identity = 0.0, np.eye(subsets.shape[1])
    for start in range(0, len(subsets), 10_000):
        rows = subsets[start : start + 10_000]
        chosen, errors = q[rows], e[rows]
        press = np.linalg.solve(identity - chosen @ chosen.transpose(0, 2, 1), errors[..., None])
        best = max(best, np.einsum("ij,ij->i", errors, press[..., 0]).max())
    return best


def memory_floor(X, columns, threads):
    """Read X twice and fill fresh outputs, on threads, with no arithmetic to speak of."""
    out = np.empty(len(X) * columns)
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(2):
            list(pool.map(np.max, np.array_split(X.ravel(), threads)))
        list(pool.map(lambda part: part.fill(1.0), np.array_split(out, threads)))
    return out


@functools.cache
def dgemm_rate():
    """The most flops a second that BLAS reaches on a large product, on all its threads."""
    size = 2000
    a, b, product = np.random.default_rng(0).standard_normal((3, size, size))
    times = timeit.repeat(lambda: np.matmul(a, b, out=product), number=1, repeat=4)
    return 2 * size**3 / min(times)


def floor(X, columns, threads):
    """The seconds of the memory traffic plus 3np² flops, since a core does one after the other."""
    n, p = len(X), X.shape[1] + 1
    memory = functools.partial(memory_floor, X, columns, threads)
    moving = np.median(timeit.repeat(memory, number=1, repeat=7))
    return float(moving) + 3 * n * p**2 / dgemm_rate()


def polars_statistics_cook(frame):
    """Cook's distances of a Polars frame whose response is ``y``."""
    import polars_statistics

    found = frame.select(polars_statistics.cooks_distance("y", *frame.drop("y").columns))
    return found.to_series().struct.field("cooks_d")[0].to_numpy()


_R = """
v <- matrix(readBin(commandArgs(TRUE)[1], "double", {cells}), {n})
y <- v[, 1]; X <- v[, -1]
cat(min(replicate(2, system.time(influence.measures(lm(y ~ X)))[["elapsed"]])))
"""


def r_seconds(X, y, folder):
    """The time that R takes for ``lm`` and ``influence.measures``, by its own clock."""
    np.vstack([y, X.T]).tofile(folder / "data")
    (folder / "peer.R").write_text(_R.format(cells=X.size + len(y), n=len(y)))
    return float(subprocess.check_output(["Rscript", folder / "peer.R", folder / "data"]))


_R_JOB = """
arguments <- commandArgs(TRUE); v <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
columns <- arguments[-(1:3)]; whole <- which(strsplit(arguments[3], "")[[1]] == "i")
d <- as.data.frame(matrix(v, ncol = length(columns))); names(d) <- columns
d[whole] <- lapply(d[whole], as.integer)
job <- function() eval(parse(text = arguments[2]))
invisible(job()); cat(median(replicate(3, system.time(job())[["elapsed"]])))
"""


def seconds_in_r(package, call, data, folder):
    """The time of a call on the numeric frame ``d``. Skips the test without that package."""
    has_it = shutil.which("Rscript") and not subprocess.call(
        ["Rscript", "-e", f"library({package})"], stderr=subprocess.DEVNULL
    )
    if not has_it:
        pytest.skip(f"needs R with {package}")
    data.to_numpy(float).T.tofile(folder / "data")
    (folder / "peer.R").write_text(_R_JOB)
    kinds = "".join(dtype.kind for dtype in data.dtypes)
    command = ["Rscript", folder / "peer.R", folder / "data", call, kinds, *data.columns]
    return float(subprocess.check_output(command))
