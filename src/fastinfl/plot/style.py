"""The colours and text settings of all plots."""

from typing import Any

Axes = Any
BLUE, RED, GREY = "#2b6cb0", "#c53030", "#5f6b7a"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name is a dollar
GUIDE: dict[str, Any] = {"color": "#dd7a14", "linewidth": 1.1, "linestyle": "--", "zorder": 3.2}
