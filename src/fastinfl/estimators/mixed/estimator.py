"""The estimator of linear mixed models. Its model's ``state`` is an `Estimate`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...deletion.single.measuring import Measurer
from ...design.source import Source
from ...errors import listing
from ...executor import Executor
from ...model.absorbing import DEMEANING_NOISE
from ...model.effects import LevelCounts
from ...model.estimator import Estimator, LevelTests, RandomTerm
from ...model.model import Model, NoColumns, NotConverged, Specification, TooFewRows, no_usable_row
from ...model.reduction import reduce_source, rough_centre, upper_factor, without_offset
from ...model.solution import Solution, regress
from ...model.variance import NORMAL, Correction, Covariance, Variance
from ...variance.covariance import Classical
from ...variance.scores import from_root
from ..least_squares import ResponseDistribution
from .deleter import MixedDeleter
from .effects import Columns, LevelSums, solve_given
from .likelihood import Estimate, Likelihood
from .maximizing import maximize, relative_work

_CONSTANT = 1e-7  # the share of a random slope's column that the earlier ones leave, at most
_SECONDS_A_CLIMB = 5e-3  # what its few steps take, however small the model
_SECONDS_A_MULTIPLICATION = 1e-10  # over the few steps of a refit


class _FixedPartMeasurer(Measurer):
    """The parameters are the fixed coefficients, so Cook's distance is of those."""

    in_place_of: ClassVar = {"cooks_d": "partial_cooks_d"}


class Satterthwaite(Classical):
    """σ²·(X′V⁻¹X)⁻¹, with t tests on Satterthwaite's degrees of freedom."""

    degrees_by_contrast = True

    @staticmethod
    def _degrees(state: Estimate, to_coef: np.ndarray) -> np.ndarray:
        return state.likelihood.satterthwaite(state.sensitivities, state.whitened(to_coef)[None])[0]

    def of(self, model: Model) -> Covariance:
        stderr = model.estimator.sigma(model) * model.unit_errors
        return replace(
            super().of(model),
            stderr=stderr,
            degrees=partial(self._degrees, model.state, model.to_coef),
        )

    def without_each(self, fits: Any, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        over = fits.df_resid if fits.model.estimator.reml else fits.n
        covariances = fits.classical(directions) * (fits.df_resid / over)[:, None, None]
        return covariances, fits.degrees(directions)


def _least_squares(r: np.ndarray) -> np.ndarray:
    """From the factor of [x, y], the map to an orthonormal basis of x and the residual."""
    r = upper_factor(r)
    no_shift, noise = np.zeros(len(r)), DEMEANING_NOISE * np.linalg.norm(r, axis=0)
    solution = Solution.of(regress(r, no_shift, noise=noise), no_shift)
    if not solution.rank:
        raise NoColumns("The model has no fixed coefficient. Add a predictor or the intercept.")
    if not solution.root_rss:
        raise NotConverged(
            "The fixed terms fit the response exactly, so there is no variance to estimate. "
            "Check that y is not computed from X, and that there are more rows than coefficients."
        )
    return np.vstack([solution.whiten, solution.residual_map / solution.root_rss])


def _check_levels(census: LevelCounts, k: int) -> None:
    n = int(census.counts[census.numbering.span(0)].sum())
    for factor, name in enumerate(census.numbering.names):
        count, each = census.levels_in_use(factor), 1 if factor else k
        if count == 1:
            raise TooFewRows(
                f"{name!r} has one level in the rows in use, and a variance needs at least two. "
                "Leave its random effect out."
            )
        if count * each >= n:
            what = (
                "a level for each row" if count == n else f"{count * each:,} effects in {n:,} rows"
            )
            raise TooFewRows(
                f"{name!r} has {what}, so they cannot be told from the errors. Leave "
                + ("its random effect out." if count == n else "out a random slope.")
            )


class Mixed(Estimator):
    """Its model is generalized least squares at the estimated variances, and so holds them fixed.

    The last columns of the source are the random ``slopes`` of its first absorbed factor.
    """

    deleter, measurer, title = MixedDeleter, _FixedPartMeasurer, "a mixed model"
    refit_cost = 0.5  # its passes are fewer than a GLM's
    shortcut, brief_shortcut = "with the variances held fixed", "variances held fixed"

    def __init__(
        self, intercept: str | None, slopes: Sequence[str], random_intercept: bool, reml: bool
    ) -> None:
        self._intercept, self._slopes, self._starts_at_one = intercept, slopes, random_intercept
        self.reml, self._names = reml, ["Intercept", *slopes] if random_intercept else list(slopes)
        self.variance = Satterthwaite()

    def _columns(self, source: Source, r: np.ndarray) -> Columns:
        """``r`` is the factor of [1, all columns, y]."""
        width, first = len(source.names) - len(self._slopes), int(not self._starts_at_one)
        z = upper_factor(r[:, [0, *range(width + 1, len(r) - 1)][first:]])
        if (idle := np.abs(z.diagonal()) <= _CONSTANT * np.linalg.norm(z, axis=0)).any():
            raise NoColumns(
                f"The random slope of {listing(np.array(self._names)[idle].tolist())} is constant, "
                "or a mix of the terms before it. Leave it out, or centre it if it is far from 0."
            )
        to_z = np.linalg.inv(z / z.diagonal()[:, None]) * np.abs(r[0, 0] / z.diagonal())
        roles = source.absorbed
        main = roles[0] if self._slopes else max(roles, key=lambda f: len(source.factors[f].levels))
        to_z = np.pad(to_z, ((first, 0), (0, 0)))
        return Columns(self._intercept, width, source.origin, to_z, self._starts_at_one, main)

    def fit(self, spec: Specification, run: Executor) -> Model:
        source, start = without_offset(spec.source), spec.start
        plain = reduce_source(source, spec.selection, rough_centre(source), run)
        if not plain.n:
            raise no_usable_row()
        r = plain.r + np.outer(plain.r[:, 0], plain.shift + np.r_[0.0, source.origin])
        columns, k = start.columns if start else self._columns(source, r), len(self._names)
        rows = replace(spec, source=columns.rows_of(spec.source))
        found = LevelSums.of(rows, k, run)
        _check_levels(found.census, k)

        to_basis = _least_squares(r[:, [*range(not self._intercept, columns.width + 1), -1]])
        sums, gram = (to_basis @ found.sums)[None], np.eye(len(to_basis))[None]
        likelihood = Likelihood(found.products, sums, gram, np.array([plain.n]), self.reml)
        best = maximize(likelihood, start.theta if start else None)
        if np.isinf(best.value[0]):
            raise NotConverged(
                "The variances of the random effects do not converge. Check that the effects "
                "cannot fit the response exactly, as when it is constant within each level; or fit "
                "fewer of them."
            )

        state = Estimate(columns, likelihood, to_basis, best.theta, best.information[0])
        solved = solve_given(found, best.theta, self._starts_at_one, rows, run)
        return Model(spec, *solved[:4], state=state)

    def seconds_beside_passes(self, model: Model) -> float:
        crossing = model.state.likelihood.products.crossing
        work = relative_work(model.state.likelihood)
        if crossing:
            return work * (_SECONDS_A_CLIMB + crossing.work * _SECONDS_A_MULTIPLICATION)
        return 2 * _SECONDS_A_CLIMB if work > 1 else 0.0  # all starts climb in one batch

    def linear_rows(self, model: Model) -> Source:
        return model.state.columns.rows_of(model.spec.source)

    def sigma(self, model: Model) -> float:
        return model.solution.root_rss / math.sqrt(model.df_resid if self.reml else model.n)

    def distribution(self, model: Model, run: Executor) -> ResponseDistribution:
        return ResponseDistribution()

    def random_terms(self, model: Model) -> list[RandomTerm]:
        assert model.effects
        numbering, found = model.effects.numbering, {}
        for i, relative in enumerate(model.state.relative_covariances()):
            role, name, names = numbering.roles[i], numbering.names[i], self._names
            found[role] = RandomTerm(
                role, name, model.effects.levels[name], ["Intercept"] if i else list(names),
                relative * self.sigma(model) ** 2,
            )  # fmt: skip
        return [found[role] for role in model.spec.source.absorbed]

    def level_tests(self, model: Model, rest: Model) -> dict[str, LevelTests]:
        assert model.effects
        state, numbering, found = model.state, model.effects.numbering, {}
        falls = np.concatenate(state.likelihood.level_tests(rest.state.theta))
        falls /= (state.to_basis[-1, -1] * rest.sigma) ** 2
        # The prior's share of the leverage counts the coefficients that compare levels.
        in_rows = np.square(rest.reduction.without_prior @ rest.solution.whiten.T).sum()
        for term in self.random_terms(rest):
            k, span = len(term.names), numbering.span(numbering.roles.index(term.role))
            df = term.levels - max(1.0, (rest.named_rank - in_rows) / k)
            found[term.role] = LevelTests(falls[span], k, df)
        return found

    def headline(self, model: Model, name: str, size: str) -> str:
        method = "REML" if self.reml else "maximum likelihood"
        return f"Fit of {name} (mixed, by {method}): {size}, sigma {self.sigma(model):.4g}"

    def doubts(self, model: Model) -> list[str]:
        said, state = [], model.state
        for term in self.random_terms(model):
            if not term.covariance.any():
                said.append(
                    f"The variance of {term.factor!r} is zero: its levels differ no more than the "
                    "errors would make them. The fit is that without its random effects."
                )
            elif len(term.names) > max(1, state.rank):
                how = f"a correlation of {term.correlations[0]:+.0f}"
                said.append(
                    f"The random effects of {term.factor!r} have "
                    f"{how if len(term.names) == 2 else 'a singular covariance'}: the data support "
                    "fewer of them. The fit can be used, but a simpler model may do."
                )
        if state.is_flat:
            said.append(
                "The data cannot tell all the variances apart, so some are arbitrary, as are any "
                "standard errors that rest on them. That happens if a random factor is also a "
                "predictor or repeats another, or if a random slope is constant within levels."
            )
        return said


class WithEstimatedVariances(Variance):
    """σ²·(X′V⁻¹X)⁻¹ + J·I⁻¹·J′, with I the information on the variances θ, and J = ∂β/∂θ."""

    name, is_classical, correction = "classical", True, Correction(degrees=NORMAL)

    def of(self, model: Model) -> Covariance:
        state: Estimate = model.state
        # The last row of ``lower`` holds the coefficients, in units of the residual's norm.
        moves = state.sensitivities[0, :, -1, :-1] * model.solution.root_rss
        root = math.sqrt(2) * moves @ state.whitened(model.to_coef).T
        known = model.estimator.sigma(model) * model.coef_map.T
        return from_root(model, np.vstack([known, root]), 1.0, math.inf)
