"""Whether a conclusion is more fragile than well-behaved data with the same X and test are.

One quick rule counts the units needed, in the data and in seeded draws of new residuals. Under
normal errors their direction is uniform and independent of the estimate and of s. So for least
squares with classical errors the data are one more draw, and their rank is an exact p-value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...deletion.prediction import Prediction
from ...deletion.refits import until
from ...deletion.rows import unit_of
from ...estimators.least_squares import ResponseLaw, TwoValues
from ...executor import Executor
from ...model.solution import FRAGILE_IN_SEARCH
from .row_effects import RowEffects
from .target import Target
from .trials import Trials
from .units import Units

# One less than a multiple of 20, so that a test at 5% has just that level.
_FEWEST_DRAWS, _MOST_DRAWS = 39, 199
_STREAM = 5381  # lest a user's own simulation, with a small seed, have the very same errors
_CELLS = 2**17  # of all draws, unless those would be too few; and of one batch
_SAMPLE = 100  # rows, which mostly show that a response has over two values


class Chance(NamedTuple):
    """Counts by the quick rule. They are infinite where it does not reach the target."""

    own: float
    typical: np.ndarray  # the 5%, 50% and 95% points of the draws
    p_value: float
    is_exact: bool


class _QuickRule:
    """Deletes units in one sorted order, as if the other coefficients stayed where they are.

    Without a set, the coefficient is then β − Σae/(1 − Σa²). So the sign flips once Σ(ae + βa²)
    passes β, and sorting by those terms is best. A test adds what each unit does to the error.
    """

    def __init__(self, effects: RowEffects, target: Target, units: Units, kept: np.ndarray) -> None:
        model, j, a = effects.model, target.coefficient, effects.a
        self._model, self._owners = model, None if units.codes is None else effects.owners(units)[1]
        self._a = -target.toward * a  # so that the coefficient has to fall
        self._coef, self._bar = -target.toward * model.coef[j] / unit_of(model, j), 0.0
        if target.kind != "flip":
            bar = target.critical(model.covariance.df[j]) * model.stderr[j] / unit_of(model, j)
            self._bar = bar if target.kind == "lose" else -bar
        # A single row's leverage on the other coefficients magnifies what it does to this one.
        elsewhere = np.maximum(1 - effects.h + a * a, FRAGILE_IN_SEARCH)
        self._gain = 1 / elsewhere if self._owners is None else 1.0
        if len(kept):
            self._gain = self._gain * ~np.isin(np.arange(units.count), kept)
        self._information = self.totals(a[None] ** 2) * self._gain
        self._freedom = self.totals(1 - effects.h[None]) / model.df_resid
        self._power = 0.5 if model.variance.is_classical else 1.0  # of 1 − Σa², in the error

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum each line over the units."""
        if self._owners is None:
            return values
        return np.array([np.bincount(self._owners, line) for line in values])

    def scores(self, e: np.ndarray) -> np.ndarray:
        return self.totals(self._a * e)

    def _variance_shares(self, e: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if not self._model.variance.is_classical:
            squares = scores**2
            return squares / squares.sum(axis=1, keepdims=True).clip(1e-300) * (self._gain > 0)
        if self._model.fixes_dispersion:
            return np.zeros_like(scores)
        return (self.totals(e * e) - self._freedom) * self._gain

    def _along(self, terms: list[np.ndarray], order: np.ndarray) -> np.ndarray:
        """The count at which the margin crosses zero, interpolated so that draws do not tie."""
        information, move, *variance = (np.take_along_axis(t, order, 1).cumsum(1) for t in terms)
        left = np.maximum(1 - information, 0.0)
        margins = self._coef * left - move
        if variance:
            margins -= self._bar * np.sqrt((1 - variance[0]).clip(0)) * left ** (1 - self._power)
        margins = np.c_[np.full(len(order), self._coef - self._bar), margins]
        steps, lines = (margins[:, 1:] < 0).argmax(axis=1), np.arange(len(order))
        before, after = margins[lines, steps], margins[lines, steps + 1]
        return np.where(after < 0, steps + before / (before - after).clip(1e-300), np.inf)

    def counts(self, e: np.ndarray, guess: float) -> np.ndarray:
        """For each line of residuals. Only so many units are sorted as a ``guess`` suggests."""
        scores = self.scores(e)
        terms = [np.broadcast_to(self._information, scores.shape), scores * self._gain]
        losses = -terms[1] - (self._coef - self._bar * (1 - self._power)) * self._information
        if self._bar:
            terms.append(self._variance_shares(e, scores))
            losses += self._bar / 2 * terms[2]
        most, depth = max(1, losses.shape[1] - 2), 2 * guess + math.sqrt(losses.shape[1]) + 100
        while True:
            depth = int(min(depth, most))
            best = np.argpartition(losses, depth - 1, axis=1)[:, :depth]
            order = np.take_along_axis(best, np.take_along_axis(losses, best, 1).argsort(1), 1)
            counts = self._along(terms, order)
            if depth == most or np.isfinite(counts).all():
                return counts
            depth *= 8


def _within_correlation(e: np.ndarray, clusters: np.ndarray) -> float:
    sizes, sums = np.bincount(clusters), np.bincount(clusters, e)
    pairs = max(sizes @ (sizes - 1.0), 1.0)
    return float(np.clip((sums @ sums / (e @ e) - 1) * len(e) / pairs, 0, 1))


def _other_law(effects: RowEffects, run: Executor) -> ResponseLaw | None:
    """That of the responses, where normal errors are not what well-behaved data would have."""
    model, some = effects.model, effects.rows[:: -(-len(effects.rows) // _SAMPLE)]
    if model.estimator.has_working_rows:
        return model.estimator.law(model, run)
    if effects.are_decorrelated or len(np.unique(model.spec.source.take(some, run).y)) > 2:
        return None
    return TwoValues() if len(np.unique(model.spec.source.take(effects.rows, run).y)) == 2 else None


def _error_law(
    effects: RowEffects, law: ResponseLaw | None, run: Executor
) -> Callable[[int, int], np.ndarray]:
    """What draws some lines of weighted errors by a seed: from a law, or else normal."""
    model, rows = effects.model, effects.rows
    seen = Prediction.of(model, model)(model.source.take(rows, run), rows) if law else None
    ways = [effects.clusters([way], run) for way in model.variance.ways]
    shared = np.array([_within_correlation(effects.e, clusters) for clusters in ways])
    shared /= max(1.0, shared.sum())

    def draw(count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng([seed, _STREAM])
        if law and seen:
            errors = law.draw(model, seen, count, rng) / model.root_dispersion
        else:
            errors = rng.standard_normal((count, len(rows)))
        if not shared.any():
            return errors
        errors = errors * math.sqrt(max(0.0, 1 - shared.sum()))
        for clusters, share in zip(ways, shared, strict=True):
            errors += (
                math.sqrt(share) * rng.standard_normal((count, clusters.max() + 1))[:, clusters]
            )
        return errors

    return draw


def _indispensable(trials: Trials, target: Target, units: Units) -> np.ndarray:
    """A group with most of the information, if no estimate is left without it."""
    if units.codes is None:
        return np.empty(0, np.int64)
    effects = trials.row_effects(target.coefficient).by(units, trials.run)
    leader = np.flatnonzero(np.bincount(effects.owners(units)[1], effects.a**2) > 0.5)
    return leader[:0] if trials.without(units.rows_of(leader), target)[0] else leader


def against_chance(
    trials: Trials, target: Target, units: Units, end: float = math.inf
) -> Chance | None:
    """The draws match the RSS; under robust errors, the sum of the units' squared scores."""
    model, run = trials.model, trials.run
    effects = trials.row_effects(target.coefficient).by(units, run)
    rule, q = _QuickRule(effects, target, units, _indispensable(trials, target, units)), effects.q

    def size(e: np.ndarray) -> np.ndarray:
        matched = e if model.variance.is_classical else rule.scores(e)
        return np.sqrt(np.einsum("ij,ij->i", matched, matched))[:, None].clip(1e-300)

    own, own_size = float(rule.counts(effects.e[None], 0)[0]), size(effects.e[None])
    draws = int(np.clip(_CELLS // len(q) // 20 * 20 - 1, _FEWEST_DRAWS, _MOST_DRAWS))
    law = _other_law(effects, run)
    draw, free_of_effects = _error_law(effects, law, run), effects.freeing(run)
    has_known_spread = model.variance.is_classical and model.fixes_dispersion

    def batch(done: int) -> np.ndarray:
        e = free_of_effects(draw(min(step, draws - done), done))
        e -= np.einsum("ij,kj->ik", np.einsum("ik,kj->ij", e, q), q)  # BLAS's threads would contend
        e *= 1 / model.solution.root_rss if has_known_spread else own_size / size(e)
        return rule.counts(e, own)

    step = max(1, _CELLS // len(q))
    counts = np.concatenate(list(until(end, run.map(batch, range(0, draws, step)))))
    if len(counts) < draws:  # out of time
        return None
    typical = np.floor(np.quantile(counts, [0.05, 0.5, 0.95], method="inverted_cdf")) + 1
    p_value = (1 + int(np.sum(counts <= own * (1 + 1e-9)))) / (draws + 1)
    is_exact = model.estimator.exact and model.variance.is_classical and not law
    return Chance(float(np.floor(own)) + 1, typical, p_value, is_exact)
