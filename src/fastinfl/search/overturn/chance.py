"""Whether a conclusion is more fragile than well-behaved data with the same X and test are.

One quick rule counts the groups needed, in the data and in seeded draws of new residuals. Under
normal errors their direction is uniform and independent of the estimate and of s. So for least
squares with classical errors the data are one more draw, and their rank is an exact p-value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...deletion.budget import HELD_CELLS, Budget
from ...deletion.conclusions import Target, Tests
from ...deletion.groups import Clusters, Groups
from ...deletion.influence import Influence
from ...deletion.prediction import Prediction
from ...deletion.rows import unit_of
from ...estimators.least_squares import ResponseDistribution, TwoValues
from ...executor import Executor
from ...model.solution import FRAGILE_IN_SEARCH
from .question import NONE, Question

# One less than a multiple of 20, so that a test at 5% has just that level.
_FEWEST_DRAWS, _MOST_DRAWS = 39, 199
_STREAM = 5381  # lest a user's own simulation, with a small seed, have the very same errors
_CELLS = 2**17  # of all draws, unless those would be too few; and of one batch
_SHARING_A_PASS = 10  # draws, so that the fewest make two batches for each of two threads
_ARRAYS = 8  # as large as a batch of draws, that a thread holds at a time
_SAMPLE = 100  # rows, which mostly show that a response has over two values


class Chance(NamedTuple):
    """Counts by the quick rule. They are infinite where it does not reach the target."""

    own: float
    typical: np.ndarray  # the 5%, 50% and 95% points of the draws
    p_value: float
    is_exact: bool


class _QuickRule:
    """Deletes groups in one sorted order, as if the other coefficients stayed where they are.

    Without a set, the coefficient is then β − Σae/(1 − Σa²). So the sign flips once Σ(ae + βa²)
    passes β, and sorting by those terms is best. A test adds what each group does to the error.
    """

    def __init__(
        self, effects: Influence, target: Target, groups: Groups, kept: np.ndarray
    ) -> None:
        model, j, a = effects.model, effects.coefficient, effects.a
        self._model, self._groups = model, groups
        self._a = -target.toward * a  # so that the coefficient has to fall
        self._coef, self._bar = -target.toward * model.coef[j] / unit_of(model, j), 0.0
        if target.kind != "flip":
            bar = Tests.of_coefficients(model, j).half_width(target.alpha) / unit_of(model, j)
            self._bar = bar if target.kind == "lose" else -bar
        # A single row's leverage on the other coefficients magnifies what it does to this one.
        elsewhere = np.maximum(1 - effects.h + a * a, FRAGILE_IN_SEARCH)
        self._gain = groups.sums(1 / elsewhere) if groups.are_rows else 1.0
        if len(kept):
            self._gain = self._gain * ~np.isin(np.arange(len(groups)), kept)
        self._information = self.totals(a[None] ** 2) * self._gain
        self._freedom = self.totals((effects.is_used - effects.h)[None]) / model.df_resid
        self._power = 0.5 if model.variance.is_classical else 1.0  # of 1 − Σa², in the error

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum each line over the groups."""
        if self._groups.are_rows and not self._model.unused:
            return values
        return np.array([self._groups.sums(line) for line in values])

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
        """For each line of residuals. Only so many groups are sorted as a ``guess`` suggests."""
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


def _other_distribution(effects: Influence, run: Executor) -> ResponseDistribution | None:
    """That of the responses, where normal errors are not what well-behaved data would have."""
    model, some = effects.model, effects.rows[:: -(-len(effects.rows) // _SAMPLE)]
    if model.estimator.has_working_rows:
        return model.estimator.distribution(model, run)
    if effects.independent_q is not None or len(np.unique(model.spec.source.take(some, run).y)) > 2:
        return None
    return TwoValues() if len(np.unique(model.spec.source.take(effects.rows, run).y)) == 2 else None


def _error_sampler(
    effects: Influence, distribution: ResponseDistribution | None, known: Clusters, run: Executor
) -> Callable[[int, int], np.ndarray]:
    """What draws some lines of weighted errors by a seed: from a distribution, or else normal."""
    model, rows = effects.model, effects.rows
    seen = Prediction.of(model, model)(model.source.take(rows, run), rows) if distribution else None
    ways = [known.of(way)[0][rows] for way in model.variance.ways]
    shared = np.array([_within_correlation(effects.e[rows], clusters) for clusters in ways])
    shared /= max(1.0, shared.sum())

    def draw(count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng([seed, _STREAM])
        if distribution and seen:
            errors = distribution.draw(model, seen, count, rng) / model.root_dispersion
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


def _indispensable(question: Question, effects: Influence, target: Target) -> np.ndarray:
    """A group with most of the information, if no estimate is left without it."""
    if question.groups.are_rows:
        return NONE
    leader = np.flatnonzero(question.groups.sums(effects.a**2) > 0.5)
    return NONE if question.without(leader, target) else leader


def against_chance(question: Question, target: Target, budget: Budget) -> Chance | None:
    """The draws match the RSS; under robust errors, the sum of the groups' squared scores.

    None for a test that the rule does not know, and after a time limit.
    """
    model, run, variance = question.model, question.run, question.model.variance
    if question.quantity.is_joint or not (variance.is_classical or variance.terms):
        return None
    effects = question.influence_in(model)
    rule = _QuickRule(effects, target, question.groups, _indispensable(question, effects, target))

    def size(e: np.ndarray) -> np.ndarray:
        matched = e if model.variance.is_classical else rule.scores(e)
        return np.sqrt(np.einsum("ij,ij->i", matched, matched))[:, None].clip(1e-300)

    own, own_size = float(rule.counts(effects.e[None], 0)[0]), size(effects.e[None])
    draws = int(np.clip(_CELLS // model.n // 20 * 20 - 1, _FEWEST_DRAWS, _MOST_DRAWS))
    distribution = _other_distribution(effects, run)
    draw = _error_sampler(effects, distribution, question.deleter.clusters, run)
    has_known_spread = variance.is_classical and model.fixes_dispersion

    def batch(done: int) -> np.ndarray:
        e = drawn = draw(min(step, draws - done), done)
        if model.unused:
            e = np.zeros((len(drawn), model.n_rows))
            e[:, effects.rows] = drawn
        e -= effects.project(e)
        e *= 1 / model.solution.root_rss if has_known_spread else own_size / size(e)
        return np.concatenate(
            [rule.counts(e[i : i + cached], own) for i in range(0, len(e), cached)]
        )

    cached, found = max(1, _CELLS // model.n), []
    step = max(cached, min(_SHARING_A_PASS, HELD_CELLS // _ARRAYS // model.n))
    run = run if 2 * _ARRAYS * model.n < HELD_CELLS else Executor(1, False)  # for memory's sake
    for part in run.map(batch, range(0, draws, step)):
        found.append(part)
        if budget.is_late and step * len(found) < draws:
            return None
    counts = np.concatenate(found)
    typical = np.floor(np.quantile(counts, [0.05, 0.5, 0.95], method="inverted_cdf")) + 1
    p_value = (1 + int(np.sum(counts <= own * (1 + 1e-9)))) / (draws + 1)
    is_exact = question.has_closed_form(target) and variance.is_classical and not distribution
    return Chance(float(np.floor(own)) + 1, typical, p_value, is_exact)
