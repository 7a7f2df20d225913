"""The colours and text settings of all plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Axes = Any
Label = int | Sequence[int] | np.ndarray  # how many of the worst rows, or which positions
BLUE, RED, GREY = "#2b6cb0", "#c53030", "#5f6b7a"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name is a dollar
GUIDE: dict[str, Any] = {"color": "#dd7a14", "linewidth": 1.1, "linestyle": "--", "zorder": 3.2}
