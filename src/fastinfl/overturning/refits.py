"""Judges deletions by real refits, which serves every estimator and every covariance."""

import math

import numpy as np

from ..executor import Executor
from ..model.model import Model, TooFewRows
from .target import Target


def refit_without(model: Model, rows: np.ndarray, run: Executor) -> Model | None:
    """None if a coefficient is lost, or no residual is left. Emptied levels do no harm."""
    try:
        rest = model.without(np.sort(rows), run)
    except TooFewRows:
        return None
    return rest if len(rest.aliased) == len(model.aliased) else None


def margin_in(rest: Model | None, target: Target) -> float:
    """A refit's margin; inf if it does not count."""
    if rest is None:
        return math.inf
    j = target.coefficient
    if target.kind == "flip":
        return target.margin_of(rest, rest.solution, rest.df_resid)
    if (df := rest.covariance.df) < 1:  # one cluster is left
        return math.inf
    margin = float(target.margin(rest.coef[j], rest.stderr[j] * math.sqrt(df), df))
    return margin if margin == margin else math.inf
