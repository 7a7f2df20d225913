"""Diagnostic plots. Each takes ``ax=`` and returns the axes. They need the ``plot`` extra."""

from .classifications import depth, evidence, outlier_map
from .coefficients import added_variable, dfbetas, scan
from .conclusions import groups, leave_out, overturn
from .diagnostics import index, potential_residual, residual_leverage
from .residuals import qq, residual_fitted, scale_location

__all__ = [
    "added_variable",
    "depth",
    "dfbetas",
    "evidence",
    "groups",
    "index",
    "leave_out",
    "outlier_map",
    "overturn",
    "potential_residual",
    "qq",
    "residual_fitted",
    "residual_leverage",
    "scale_location",
    "scan",
]
