"""What a careful user writes without fastinfl."""

import numpy as np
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
