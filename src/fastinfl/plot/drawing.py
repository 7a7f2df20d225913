"""Lets a text decide which rows its plots single out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np


def with_rows(plot: Callable[..., Any], rows: Sequence[int] | np.ndarray) -> Callable[..., Any]:
    """A row plot that marks exactly these positions, and of many labels the first few."""
    return partial(plot, label=np.asarray(rows, dtype=np.int64))
