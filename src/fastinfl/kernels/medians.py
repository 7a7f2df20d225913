"""One sweep of a median polish."""

import numpy as np

from .jit import Indices, OutVector, kernel


@kernel
def subtract_medians(values: OutVector, rows: Indices, starts: Indices) -> None:
    """Take its median off each level. Level k has ``rows[starts[k]:starts[k + 1]]``."""
    first = starts[0]
    own = np.empty(starts[-1] - first)
    for i in range(own.size):
        own[i] = values[rows[first + i]]
    for k in range(starts.size - 1):
        median = np.median(own[starts[k] - first : starts[k + 1] - first])
        for i in range(starts[k], starts[k + 1]):
            values[rows[i]] -= median
