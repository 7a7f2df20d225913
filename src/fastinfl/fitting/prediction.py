"""What a model says of rows that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.builder import OFFSET
from ..design.new_rows import NewRows, with_terms
from ..design.source import Block
from ..errors import InputError, listing, warn
from ..model.model import Model, row_norms

_ROUNDING = 1e-7  # the share by which a row may miss a relation that all fitted rows obey


def _departures(model: Model, z: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far the ``others`` are from what the basis made of them in the fit; zero for rounding."""
    solution, r = model.solution, model.reduction.r.copy()
    r[0] += r[0, 0] * (model.reduction.shift - solution.shift)
    relations = -solution.whiten.T @ ((r @ solution.whiten.T).T @ r[:, others])
    relations[others, np.arange(len(others))] = 1.0
    sizes = np.abs(z) + row_norms(r.T) / abs(r[0, 0]) + 1e-7 * np.abs(solution.shift)
    left = row_norms((r @ relations).T) * np.sqrt(model.n) / abs(r[0, 0])
    gaps = z @ relations
    return np.where(np.abs(gaps) > _ROUNDING * sizes @ np.abs(relations) + 100 * left, gaps, 0.0)


def _new_rows(model: Model, excluded: Sequence[int]) -> NewRows:
    """It does not ask for some columns that have no coefficient, such as instruments."""
    source, builder = model.spec.source, model.spec.source.builder
    ends = np.cumsum([term.width for term in builder.terms])
    terms = [term for term, end in zip(builder.terms, ends, strict=True) if end - 1 not in excluded]
    return NewRows(source, with_terms(builder, terms))


def _widened(model: Model, x: np.ndarray) -> np.ndarray:
    """With zeros in those columns."""
    excluded = np.array(model.estimator.excluded, int)
    return np.insert(x, excluded - np.arange(len(excluded)), 0.0, axis=1)


def _linear_predictor(model: Model, block: Block) -> np.ndarray:
    """Of complete rows; NaN where it depends on an aliased coefficient."""
    block = replace(block, cells=_widened(model, block.x))
    # Rows of weight zero keep their y, and any effects that are taken off it join the offset.
    block, solution = model.source.prepare(replace(block, w=np.zeros(len(block)))), model.solution
    z = solution.columns(replace(block, w=np.empty(0)))
    level = solution.shift[-1] + model.source.origin[-1]
    eta = z @ solution.slopes + level + block.further.get(OFFSET, 0.0)
    others = np.flatnonzero(~solution.basis[1:-1])
    if len(others):
        # Outside the basis are the aliased columns, and one that the constant stands for.
        gaps = _departures(model, z, others + 1)
        eta += np.where(
            gaps == 0, 0.0, gaps * model.coef[others + model.design.added_intercept]
        ).sum(axis=1)
    return eta


def predict(model: Model, data: Any, offset: Any) -> np.ndarray:
    """The mean of the response in each row of new data."""
    block = _new_rows(model, model.estimator.excluded).of_data(data, offset)
    rows, eta = np.flatnonzero(block.y == 0), np.full(len(block), np.nan)
    if len(rows):
        block = block.pick(rows)
        eta[rows] = np.where(model.lacks_effects_of(block), np.nan, _linear_predictor(model, block))
    if len(lost := rows[np.isnan(eta[rows])]):
        warn(
            f"The fit does not determine {len(lost):,} of the predictions, first in row {lost[0]}, "
            "so they are NaN. They depend on an aliased coefficient, or on a level or a "
            "combination of levels whose effect the rows in use do not give."
        )
    return model.estimator.mean_at(eta)


def contrast_at(model: Model, values: Any) -> dict[str, float]:
    """The weight of each estimated coefficient in the linear predictor at some values.

    Any random effects are at their mean of zero.
    """
    if model.absorbed:
        raise InputError(
            "With absorbed effects a prediction is no contrast of the named coefficients. Use "
            "predict for its value, or put the factors among the predictors."
        )
    source = model.spec.source
    count = sum(term.width for term in source.builder.terms if term.varies_by)
    slopes = range(len(source.names) - count, len(source.names))
    block = _new_rows(model, [*model.estimator.excluded, *slopes]).of_values(values)
    # Whether the fit determines it is the same in every level.
    further = {OFFSET: np.zeros(1)} | dict.fromkeys(source.absorbed, np.zeros(1, np.int64))
    whole = replace(block, cells=np.pad(block.x, ((0, 0), (0, count))), further=further)
    if np.isnan(_linear_predictor(model, whole)[0]):
        raise InputError(
            f"The prediction at these values depends on the aliased {listing(model.aliased)}. "
            "Pass values that are related as in the data, or fit without those columns."
        )
    row = (
        block.x[0] + np.delete(source.origin[:-1], [*model.estimator.excluded, *slopes])
    ).tolist()
    row = [1.0] * (len(model.names) - len(row)) + row
    return {name: x for name, x in zip(model.names, row, strict=True) if name not in model.aliased}
