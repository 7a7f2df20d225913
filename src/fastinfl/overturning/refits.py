"""Judges deletions by real refits, which serves every estimator and every covariance."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..executor import Executor
from ..kernels.jit import clock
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


def try_all(
    model: Model, targets: Sequence[Target], pool: np.ndarray, size: int, deadline: float,
    run: Executor,
) -> tuple[bool, np.ndarray | None]:  # fmt: skip
    """Refit without each subset of the pool: whether that was done in time, and any that does it.

    It gives up as soon as its pace shows that the time will not do.
    """
    start, total = clock(), math.comb(len(pool), size)
    for done, subset in enumerate(itertools.combinations(pool.tolist(), size)):
        now = clock()
        if now > deadline or (done >= 8 and total / 2 > done * (deadline - start) / (now - start)):
            return False, None
        rest = refit_without(model, np.array(subset), run)
        if any(margin_in(rest, target) < 0 for target in targets):
            return True, np.sort(subset)
    return True, None
