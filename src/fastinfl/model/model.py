"""The inner model: the weighted least-squares problem in which every estimator ends.

Measures, searches and plots work on a `Model` and on nothing else of a fit. It offers

- its rows, as a `Source` of blocks with a `Selection` of those in use;
- coordinates: ``solution`` takes a row to q, its row of Q, and to its residual e;
- the coefficients, and ``coef_map``, which takes a move in q to a move of the coefficients;
- the hat matrix, with the share of any absorbed effects, which q lacks;
- its ``estimator``, which says whether closed forms are exact, or one step toward a refit;
- ``rank``, ``df_resid`` and ``covariance``;
- ``without``, the same model estimated again without some rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..design.source import Block, Source
from ..errors import InputError, listing
from ..executor import Executor
from ..lazy import cached_property
from .effects import Effects
from .estimator import Estimator, RandomTerm
from .reduction import PartialSource, Reduction
from .selection import Selection, Status
from .solution import EPS, Design, Solution
from .variance import Covariance, Variance


class NoColumns(InputError):
    """Nothing is left to estimate."""


class TooFewRows(InputError):
    """The rows in use do not outnumber the coefficients."""


def no_usable_row() -> TooFewRows:
    """The error for a fit of nothing."""
    return TooFewRows(
        "No row is usable: each is missing, excluded or of weight zero. "
        "Look for a column that is empty throughout."
    )


class NotConverged(InputError):
    """A model that is iterated to has no estimate that can be trusted."""


class Separated(NotConverged):
    """A GLM's likelihood has no maximum. ``rows`` are predicted perfectly, unless all are."""

    rows: np.ndarray | None = None


class Need(Enum):
    """What a measure or a function may need of a model."""

    CONSTANT = auto()  # in the span of the columns
    COEFFICIENTS = auto()  # at least one that has a name
    ALL_COLUMNS = auto()  # q is the whole row of Q, and every parameter is a coefficient
    EXACT_DELETIONS = auto()  # single rows are deleted exactly, and not by one step
    LEAST_SQUARES = auto()  # closed forms are exact, and normal theory applies


class Contrast(NamedTuple):
    """Linear functions of the coefficients: ``coef @ weights + constant``."""

    name: str
    weights: np.ndarray  # a column for each
    constant: np.ndarray


@dataclass(frozen=True)
class Specification:
    """The model that was asked for: all that it takes to estimate it, or to do so again."""

    source: Source
    selection: Selection
    intercept: bool
    estimator: Estimator
    variance: Variance
    force_intercept: bool = False  # as it is, even beside a constant column, as a refit needs
    run: Executor = field(default_factory=Executor)  # of the estimate, for a covariance's pass
    contrast: Contrast | None = None  # which then count as the first coefficients
    start: Any = None  # the ``state`` of a fit to nearly the same rows

    def estimate(self, run: Executor) -> "Model":
        return self.estimator.fit(replace(self, run=run), run)


def row_norms(matrix: np.ndarray) -> np.ndarray:
    """Euclidean norms of rows, whatever their units."""
    top = np.abs(matrix).max(axis=1, initial=0.0)
    scaled = matrix / np.where(top > 0, top, 1.0)[:, None]
    return top * np.sqrt(np.einsum("ij,ij->i", scaled, scaled))


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


class Model:
    """An estimated model. ``source`` holds the rows that were solved by least squares.

    Those are the user's own rows, unless the estimator transformed them first.

    Attributes
    ----------
    n, n_rows : int
        The rows in use, and all rows of the input.
    rank, df_resid : int
        The parameters estimated, absorbed ones too, and n less that.
    effects : Effects or None
        With absorbed factors, H = H⁰ + Σⱼ qⱼqⱼ′ over j ≥ 1, for q₀ is the constant.
    state
        Whatever the estimator keeps for itself.
    named_rank, first_named : int
        How many coordinates of q belong to named columns, and the first of them.
    names, aliased, absorbed, coef, r_squared
        As in `Fit`.
    sigma, root_dispersion : float
        √(Σe²/df_resid); and that, or 1 if the family ``fixes_dispersion``.
    to_coef, offset : numpy.ndarray
        The coefficients are ``to_coef @ solution.slopes + offset``.
    coef_map : numpy.ndarray
        Coefficients × coordinates: takes a row of Q to Cx, with C = (X′X)⁻¹.
    unit_errors : numpy.ndarray
        √Cⱼⱼ, NaN where aliased. It normalizes DFBETAS, whatever the covariance.
    root_tss : float
        The norm of the response about its mean.
    arbitrary : sequence of str
        The coefficients that a result of another package has chosen otherwise among aliases.
    """

    arbitrary: Sequence[str] = ()

    def __init__(
        self,
        spec: Specification,
        source: Source,
        reduction: Reduction,
        design: Design,
        effects: Effects | None = None,
        root_tss: float | None = None,
        state: Any = None,
    ) -> None:
        self.spec, self.source, self.selection = spec, source, spec.selection
        self.reduction, self.design, self.solution = reduction, design, design.solution
        self.n, self.n_rows = reduction.n, int(reduction.counts.sum())
        if isinstance(source, PartialSource):
            self.n_rows = source.n_rows
        self.effects, self.state = effects, state
        self.absorbed = dict(effects.levels) if effects and effects.are_fixed else {}
        self.first_named = 1 if effects else 0
        self.named_rank = self.solution.rank - self.first_named
        self.rank = self.named_rank + (effects.rank if effects else 0)
        self.df_resid = self.n - self.rank
        self._check_size()

        self._find_coefficients()

        self.sigma = self.solution.root_rss / math.sqrt(self.df_resid)
        centred_response = reduction.r[1:, -1]
        self.root_tss = math.sqrt(centred_response @ centred_response)
        if root_tss is not None:  # the estimator has taken more than the mean off y
            self.root_tss = root_tss
        self.r_squared = self._r_squared() if self.estimator.exact else math.nan
        self.fixes_dispersion = self.estimator.fixes_dispersion
        self.root_dispersion = 1.0 if self.fixes_dispersion else self.sigma

    @property
    def estimator(self) -> Estimator:
        return self.spec.estimator

    @property
    def variance(self) -> Variance:
        return self.spec.variance

    def _find_coefficients(self) -> None:
        self.names = list(self.source.names)
        if self.design.added_intercept:
            self.names.insert(0, _unused_name("Intercept", self.names))
        self.to_coef, self.offset = self.design.to_coef, self.design.offset
        self.n_contrasts = 0
        if self.spec.contrast:
            name, weights, constant = self.spec.contrast
            # A dummy-variable model has more coefficients, which come last.
            weights = np.pad(weights, ((0, len(self.names) - len(weights)), (0, 0))).T
            self.n_contrasts = len(weights)
            self.names = [name] * len(weights) + self.names
            self.to_coef = np.vstack([weights @ self.to_coef, self.to_coef])
            self.offset = np.r_[weights @ self.offset + constant, self.offset]
        aliased = ~self.to_coef.any(axis=1)
        self.aliased = [self.names[j] for j in np.flatnonzero(aliased)]
        self.coef = np.where(aliased, np.nan, self.to_coef @ self.solution.slopes + self.offset)
        self.coef_map = self.to_coef @ self.solution.whiten.T
        self.unit_errors = np.where(aliased, np.nan, row_norms(self.coef_map))

    def _check_size(self) -> None:
        if not self.rank:
            raise NoColumns("The model has no nonzero column. Add a predictor or the intercept.")
        if self.df_resid <= 0:
            of_all = f" of {self.n_rows:,}" if self.n_rows > self.n else ""
            wanted = f"{len(self.design.offset)} coefficients"
            absorbed = self.rank - self.named_rank
            wanted += f" and {absorbed:,} absorbed effects" if absorbed else ""
            raise TooFewRows(
                f"{self.n} usable rows{of_all} are too few for {wanted}. "
                "There must be more rows than coefficients: add rows, or drop predictors."
            )

    def _r_squared(self) -> float:
        r, solution, total = self.reduction.r, self.solution, self.root_tss
        if not self.design.has_constant:
            level = self.reduction.shift[-1] + self.source.origin[-1]
            total = math.hypot(total, r[0, -1] + r[0, 0] * level)
        varies = total > solution.root_noise or min(total, solution.root_rss) > 0
        return max(0.0, 1 - (solution.root_rss / total) ** 2) if varies else math.nan

    @cached_property
    def lacks(self) -> Mapping[Need, str]:
        """For each need that is not met, the rest of a sentence about what has that need."""
        lacks = {}
        if not self.design.has_constant:
            lacks[Need.CONSTANT] = (
                "measures distance from the mean of the data, so the model needs a constant. "
                "Fit it with an intercept, or use 'leverage'."
            )
        if not self.named_rank:
            lacks[Need.COEFFICIENTS] = (
                "is about coefficients, and all are absorbed. Add a predictor."
            )
        if self.effects:
            lacks[Need.ALL_COLUMNS] = (
                "needs every column of the model, and absorbed or random effects have none. Use "
                "'leverage', or put the factors among the predictors."
            )
        if not self.estimator.exact:
            lacks[Need.LEAST_SQUARES] = (
                f"rests on least squares with normal errors, and this is "
                f"{self.estimator.title}. To find the rows that drive it, use the "
                "report, or the measures 'cooks_d', 'dfbetas' and 'studentized_external'."
            )
        if self.estimator.by_one_step:
            lacks[Need.EXACT_DELETIONS] = lacks[Need.LEAST_SQUARES]
        return lacks

    def has(self, *needs: Need) -> bool:
        """Whether it meets all of these needs."""
        return self.lacks.keys().isdisjoint(needs)

    def require(self, what: str, *needs: Need) -> None:
        """Refuse ``what`` if the model lacks one of its needs."""
        for need in needs:
            if need in self.lacks:
                raise InputError(f"{what} {self.lacks[need]}")

    @cached_property
    def covariance(self) -> Covariance:
        """Worked out on first use, since most refits never need it."""
        found = self.variance.of(self)
        rounding = found.stderr <= self.unit_errors * self._least_error
        if self.variance.is_classical:  # an exact fit's is zero, but zero over zero is nothing
            rounding &= np.abs(self.coef) <= self.unit_errors * self.solution.root_noise
        if not rounding.any():
            return found
        doubt = (
            f"There is no standard error for {listing(np.array(self.names)[rounding].tolist())}: "
            f"it would be only rounding, so it is NaN. {self.variance.why_zero(self)}"
        )
        stderr = np.where(rounding, np.nan, found.stderr)
        return replace(found, stderr=stderr, doubts=(*found.doubts, doubt))

    @property
    def _least_error(self) -> float:
        """What rounding can make of scores that are zero, as a multiple of √Cⱼⱼ."""
        solution = self.solution
        in_residuals = solution.root_noise / math.sqrt(self.n)
        in_sums = 64 * EPS * solution.condition * solution.root_rss
        return in_residuals + in_sums + self.estimator.precision * self.sigma

    def sign_noise(self, solution: Solution) -> float:
        """The multiple of √Cⱼⱼ that has no sign: rounding, and the last step of any iterations."""
        return solution.root_noise + self.estimator.precision * self.sigma

    @property
    def stderr(self) -> np.ndarray:
        return self.covariance.stderr

    @property
    def p_values(self) -> np.ndarray:
        """The two-sided p-value of each coefficient's t test. An exact fit has none."""
        t = self.coef / np.where(self.stderr > 0, self.stderr, np.nan)
        return 2 * special.stdtr(self.covariance.df, -np.abs(t))

    @property
    def weakest_first_stage(self) -> float | None:
        """The least F of an endogenous column, given any others; None without instruments."""
        stages = self.estimator.first_stages(self, conditional=True).values()
        return float(np.min([stage.f for stage in stages])) if stages else None

    @property
    def root_squares(self) -> float:
        """The norm of the rows' residuals. The RSS also holds what random effects cost."""
        if (own := self.reduction.without_prior) is None:
            return self.solution.root_rss
        return float(np.linalg.norm(self.solution.residuals(own)))

    @property
    def df_in_rows(self) -> float:
        """About Σ(1 − h): ``df_resid``, less what any random effects take."""
        return (
            self.df_resid * (self.root_squares / self.solution.root_rss if self.sigma else 1) ** 2
        )

    @property
    def random_terms(self) -> list[RandomTerm]:
        return self.estimator.random_terms(self)

    @property
    def unused(self) -> Mapping[Status, int]:
        """How many rows are left out, by reason."""
        counts = self.reduction.counts
        return {status: int(counts[status]) for status in Status if status and counts[status]}

    @property
    def linear_spec(self) -> Specification:
        """The least-squares problem before any effects are taken off."""
        return replace(self.spec, source=self.estimator.linear_rows(self))

    @property
    def distance(self) -> str:
        """The Cook's distance to show. The whole one mostly tells of a row's own absorbed level."""
        return "partial_cooks_d" if self.absorbed else "cooks_d"

    @property
    def shown(self) -> np.ndarray:
        """Which coefficients are no varying slopes. Those stand for absorbed effects."""
        nuisance = getattr(self.spec.source.builder, "nuisance", ())
        return np.array([name not in nuisance for name in self.names], bool)

    @property
    def order(self) -> int:
        """That of the largest matrix which a fit has to factor."""
        return max(self.solution.rank, self.effects.linked if self.effects else 0)

    @property
    def pinned(self) -> int:
        """How many rows absorbed effects alone fit, such as those alone in a level."""
        return self.effects.pinned if self.effects else 0

    @property
    def row_maps(self) -> np.ndarray:
        """From z to the named coordinates of q, and last to e over the root of the RSS."""
        solution = self.solution
        residual = solution.residual_map / (solution.root_rss or math.inf)
        return np.vstack([solution.whiten[self.first_named :], residual])

    def named_coordinates(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The part of each row's q that belongs to named columns, and its residual e."""
        z = self.solution.columns(block)
        return z @ self.solution.whiten[self.first_named :].T, self.solution.residuals(z)

    def prior_coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole q and e of what any random effects add to the rows."""
        rows = self.effects.prior_rows() if self.effects else None
        z = np.pad(self.solution.whiten[:0, 1:] if rows is None else rows, ((0, 0), (1, 0)))
        return z @ self.solution.whiten.T, self.solution.residuals(z)

    def absorbed_leverage(self, block: Block) -> np.ndarray:
        """What those coordinates lack of the leverage of rows in use."""
        return self.effects.leverage(block) if self.effects else np.zeros(len(block))

    def lacks_effects_of(self, block: Block) -> np.ndarray:
        """Which rows need an absorbed effect that the rows in use do not give."""
        return self.effects.cannot_predict(block) if self.effects else np.zeros(len(block), bool)

    def without(self, rows: np.ndarray, run: Executor) -> "Model":
        """The same coefficients, estimated without further rows."""
        added, selection = self.design.added_intercept, self.selection.less(rows)
        forced = added or not self.design.has_constant
        spec = replace(self.spec, selection=selection, intercept=added, force_intercept=forced)
        return replace(spec, start=self.state).estimate(run)

    def estimable_by(self, rest: Solution) -> np.ndarray:
        """Which coefficients a solution on fewer rows still identifies.

        The others move along a mix of columns that is zero in all the rows that are left.
        """
        lost = self.solution.basis[~rest.basis]
        if not lost.any():
            return ~np.isnan(self.coef)
        free = self.solution.in_q(rest.null[lost])
        cosines = (free / row_norms(free)[:, None]) @ (self.coef_map.T / self.unit_errors)
        return (np.abs(cosines) <= self.solution.negligible).all(axis=0)

    def on_rows(self, spec: Specification, source: Source) -> "Model":
        """The same estimate, for the same rows from other sources."""
        solved = self.reduction, self.design, self.effects, self.root_tss, self.state
        return Model(spec, source, *solved)

    def with_contrast(self, contrast: Contrast) -> "Model":
        """The same estimate, with some contrasts in front of the coefficients."""
        return self.on_rows(replace(self.spec, contrast=contrast), self.source)

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        """The positions of each term's coefficients. A column of a matrix is a term of its own."""
        owner = getattr(self.spec.source.builder, "term_of", {})
        found: dict[str, list[int]] = {}
        for j, name in enumerate(self.names[self.n_contrasts :], self.n_contrasts):
            found.setdefault(owner.get(name, name), []).append(j)
        return {name: np.array(positions) for name, positions in found.items()}
