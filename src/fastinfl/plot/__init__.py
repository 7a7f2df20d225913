"""Diagnostic plots. Each takes ``ax=`` and returns the axes. They need the ``plot`` extra."""

from .classifications import depth, evidence, outlier_map
from .coefficients import added_variable, dfbetas
from .diagnostics import index, potential_residual, residual_leverage
from .leave_out import groups, leave_out
from .overturn import overturn
from .residuals import qq, residual_fitted, scale_location
from .subsets import scan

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
