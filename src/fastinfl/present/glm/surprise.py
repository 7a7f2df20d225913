"""How improbable the responses of some rows are, under a fit that has not seen them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...data.builder import OFFSET
from ...data.source import NO_WEIGHTS, Block
from ...estimators.glm.laws import Kind, Law
from ...executor import Executor
from ...model.interfaces import DEVIANCE_RESIDUAL, MEAN, OBSERVED, PRIOR
from ...model.model import Model
from ...model.selection import Selection
from .pool import named_coordinates

SMALLEST = 1e-20  # of the probabilities that the grid below can tell apart
_GRID = np.linspace(-12, 12, 241)
_MASS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_CHUNK = 500


class Predictions(NamedTuple):
    """Rows in ascending order, as a fit without them sees them. NaN where it has no prediction."""

    rows: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    p: np.ndarray  # of a response as extreme, in this one row


def _both_sides(law: Law, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """An outcome of 0 or 1 can surprise in one direction only."""
    return np.minimum(below, above) * (1 if law.kind is Kind.BINARY else 2)


def _predictor_errors(rest: Model, block: Block) -> np.ndarray:
    """The standard error of each row's linear predictor; NaN if its level has left the fit."""
    plain = replace(block, w=NO_WEIGHTS)
    variance = np.square(named_coordinates(rest, plain)[0]).sum(axis=1)
    if effects := rest.effects:
        for part in np.array_split(np.arange(len(block)), 1 + len(block) // _CHUNK):
            variance[part] += effects.hat(plain.pick(part)).diagonal()
        variance[(effects.census.counts[effects.numbering.codes(block)] == 0).any(axis=0)] = np.nan
    return np.sqrt(variance) * rest.root_dispersion


@np.errstate(over="ignore")  # far out in X, a mean or a weight may be infinite
def predict(rest: Model, law: Law | None, rows: np.ndarray, run: Executor) -> Predictions:
    """The law's tails, averaged over the error of the predictor, which is large far out in X."""
    family, raw = rest.state.family, rest.spec.source.take(rows, run)
    working, dispersion = rest.source.take(rows, run), rest.sigma**2
    errors, y, prior = _predictor_errors(rest, working), raw.y, working.further[PRIOR]
    eta = rest.state.predictor.of(raw, family) + raw.further.get(OFFSET, 0.0)
    mean = np.where(np.isnan(errors), np.nan, family.link.mean_at(eta))
    if law is None or not dispersion:
        return Predictions(rows, y, mean, np.full(len(rows), np.nan))
    p = _both_sides(law, *law.tails(y, mean, prior, dispersion))
    unsure = np.flatnonzero((errors > 0.05) | (errors**2 * working.w > 1e-4 * dispersion))
    for at in np.array_split(unsure, 1 + len(unsure) // _CHUNK):
        means = family.link.mean_at(eta[at, None] + errors[at, None] * _GRID)
        below, above = law.tails(y[at, None], means, prior[at, None], dispersion)
        p[at] = _both_sides(law, below @ _MASS, above @ _MASS)
    if law.kind is Kind.GAMMA:  # its dispersion is estimated, about as well as on these degrees
        degrees = rest.df_resid / (1 + 3 * dispersion)
        p = 2 * special.stdtr(degrees, special.ndtri((p / 2).clip(1e-300, 0.5)))
    return Predictions(rows, y, mean, np.where(np.isnan(mean), np.nan, np.minimum(p, 1.0)))


def _improbable_in(
    selection: Selection, law: Law, scale: float, level: float, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    codes, sizes = selection.apply(block, True)[1], np.abs(block.further[DEVIANCE_RESIDUAL])
    # A deviance residual is so near its normal score that this spares most rows the exact tail.
    near = sizes > (-special.ndtri(level) - 1.5) * scale
    at = np.flatnonzero(near if codes is None else near & (codes == 0))
    y, mean, prior = (block.further[role][at] for role in (OBSERVED, MEAN, PRIOR))
    at = at[_both_sides(law, *law.tails(y, mean, prior, scale**2)) < level]
    return block.start + at, sizes[at]


def improbable_rows(model: Model, law: Law, level: float, run: Executor) -> np.ndarray:
    """The rows in use whose tail in the fit itself is under ``level``, worst first."""
    task = partial(_improbable_in, model.selection, law, model.root_dispersion, level)
    found = model.source.map(task, run, "Testing")
    rows, sizes = map(np.concatenate, zip(*found, strict=True))
    return rows[np.argsort(-sizes, kind="stable")]
