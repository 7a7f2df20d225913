"""Finds the rows of a GLM whose responses a fit without them cannot explain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...diagnosis.far import Far
from ...estimators.glm.laws import Kind, Law
from ...model.model import Model
from .pool import DEPTH, Pool, named_rank
from .refits import Refitter
from .surprise import improbable_rows, predict

_ROUNDS = 3  # a gross row can hide lesser ones
_MOST_SHARE = 0.1  # of the rows, that are set aside on trial
_LOOSER = 20  # times the level, at which a row is tried: the fit leans toward it
_LARGEST_SET = 6
_WORTH_A_REFIT = 0.25  # a Cook's distance by one step
_GAP, _FAR = 2.0, 4.0


class Stage(NamedTuple):
    """A fit without some rows."""

    aside: np.ndarray
    model: Model
    pool: Pool


def advance(refitter: Refitter, stage: Stage, aside: np.ndarray) -> Stage:
    """The stage without these rows; or the given one, if they are the same or no fit is left."""
    refit = refitter.without(aside)
    if refit.model is None or not refit.model.sigma or np.array_equal(refit.rows, stage.aside):
        return stage
    refitter.start_near(refit)
    return Stage(refit.rows, refit.model, Pool.of(refit.model, DEPTH, refitter.run))


def standing_apart(stage: Stage) -> np.ndarray:
    """Rows with over twice the deviance residual of all others. That takes no law."""
    sizes, model = np.abs(stage.pool.deviance_residuals), stage.model
    order = np.argsort(-sizes, kind="stable")[: min(DEPTH, int(_MOST_SHARE * model.df_resid) + 1)]
    ladder = sizes[order]
    left = (model.state.deviance - np.cumsum(ladder[:-1] ** 2)).clip(0)
    usual = np.sqrt(left / (model.df_resid - np.arange(1, len(ladder))))
    if model.fixes_dispersion:
        usual = np.maximum(usual, 1.0)
    gaps = np.flatnonzero((ladder[:-1] > _GAP * ladder[1:]) & (ladder[:-1] > _FAR * usual))
    return stage.pool.rows[order[: gaps[-1] + 1 if len(gaps) else 0]]


def set_apart(refitter: Refitter, stage: Stage) -> Stage:
    """The stage without the rows that stand apart, and then without those that they hid."""
    for _ in range(_ROUNDS):
        stage = advance(refitter, stage, np.concatenate([stage.aside, standing_apart(stage)]))
    return stage


def _proposals(
    refitter: Refitter, stage: Stage, law: Law, level: float, far: list[Far]
) -> Iterator[np.ndarray]:
    """Sets that may hold outliers, however those hide each other."""
    model, pool = stage.model, stage.pool
    improbable = improbable_rows(model, law, _LOOSER * level, refitter.run)
    yield improbable[: max(1, int(_MOST_SHARE * model.n))]
    if law.kind is not Kind.BINARY:
        yield standing_apart(stage)
    yield from (found.rows for found in far)
    least = _WORTH_A_REFIT * named_rank(model) * model.root_dispersion**2
    largest = min(_LARGEST_SET, int(_MOST_SHARE * model.n))
    for sets in (pool.singles(), *pool.grow("pull", stage.aside, largest)):
        if sets.pull.max(initial=0.0) > least:
            yield pool.rows[sets.members[sets.pull.argmax()]]


def _failing(refitter: Refitter, law: Law, level: float, *sets: np.ndarray) -> np.ndarray:
    """Those of some rows that are improbable under the fit without them all."""
    rows, rest, _ = refitter.without(*sets)
    if rest is None or not len(rows):
        return rows[:0]
    return rows[predict(rest, law, rows, refitter.run).p < level]


def find_outliers(
    refitter: Refitter, stage: Stage, law: Law, level: float, far: list[Far]
) -> Stage:
    """The stage without the outliers. Each fails at ``level`` in the fit of that stage."""
    for _ in range(_ROUNDS):
        proposals = [rows for rows in _proposals(refitter, stage, law, level, far) if len(rows)]
        failing = [_failing(refitter, law, level, stage.aside, rows) for rows in proposals]
        rows = np.unique(np.concatenate([stage.aside, *failing]))
        # Rows that were set aside with them are back now, and may vouch for some.
        while len(kept := _failing(refitter, law, level, rows)) < len(rows):
            rows = kept
        if len(rows) <= len(stage.aside) or 2 * len(rows) > refitter.model.df_resid:
            break
        stage, far = advance(refitter, stage, rows), []
    return stage
