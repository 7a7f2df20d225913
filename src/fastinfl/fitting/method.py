"""What all ways to make a fit share: the choice of a method, and the estimate."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..design.arguments import INSTRUMENTS, MATRIX
from ..design.builder import Builder, Part
from ..design.source import Source
from ..design.tables import is_dask
from ..errors import InputError, check_choice, listing, require, warn
from ..estimators.glm.estimator import Glm, NegativeBinomial
from ..estimators.glm.family import Family, choose_family
from ..estimators.instruments.estimator import TwoStage
from ..estimators.least_squares import LeastSquares
from ..estimators.mixed.estimator import Mixed
from ..executor import Executor
from ..model.estimator import Estimator
from ..model.model import Model, Specification
from ..model.pruning import pruned_rows
from ..model.reduction import explain_cell
from ..model.selection import BadCell, Selection
from ..model.solution import EPS
from ..model.variance import Variance
from ..variance.covariance import check_clusters, choose_variance, suited_to
from .fit import Fit

_DOUBTFUL_CONDITION = 1e11  # beyond which under five digits are sure
_SINGLE_PRECISION = 2.0**-24  # the unit roundoff of float32
_INFLATED = 1e4  # of a standard error; less than this is harmless, whatever its cause


def _looks_single(values: np.ndarray) -> np.ndarray:
    """Which columns hold float32 values: as they are, or printed with nine digits at most."""
    with np.errstate(all="ignore"):
        size = np.abs(values)
        stored = np.abs(values - values.astype(np.float32)) <= 1e-9 * size
        digits = size / 10.0 ** (np.floor(np.log10(size)) - 8)
        printed = np.abs(digits - np.rint(digits)) < 1e-5
    return (stored | printed | ~np.isfinite(values)).all(axis=0)


def _explained_but_for_rounding(model: Model) -> list[str]:
    """Columns that differ from a mix of earlier ones by no more than float32 would round away."""
    r, solution = model.reduction.r, model.solution
    if solution.condition <= _INFLATED or model.effects:
        return []
    centre = model.reduction.shift[1:] + model.source.origin
    spreads = np.linalg.norm(r[1:], axis=0)
    sizes = np.r_[0.0, np.hypot(spreads[1:], r[0, 1:] + r[0, 0] * centre)]
    sizes[1:-1] *= _looks_single(model.source.sample().x + model.source.origin[:-1])
    columns = np.flatnonzero(solution.basis)
    # A row of ``whiten`` is a column less its regression on the earlier ones, at unit length.
    rounding = _SINGLE_PRECISION * (np.abs(solution.whiten) @ sizes)
    inflation = np.abs(solution.whiten[np.arange(len(columns)), columns]) * spreads[columns]
    return [model.source.names[j - 1] for j in columns[(rounding > 1) & (inflation > _INFLATED)]]


def warn_of_doubts(model: Model) -> None:
    """Name aliased columns, and say when the columns are nearly collinear."""
    for doubt in model.estimator.doubts(model):
        warn(doubt)
    hidden = {name for name, shown in zip(model.names, model.shown, strict=True) if not shown}
    if aliased := [name for name in model.aliased if name not in hidden]:
        absorbs = model.absorbed or hidden
        others = "the absorbed effects and earlier columns" if absorbs else "earlier columns"
        warn(
            f"Aliased, because {others} already explain them: {listing(aliased)}. "
            "Their coefficients are NaN; drop them to silence this."
        )
    condition = model.solution.condition
    if condition > _DOUBTFUL_CONDITION:
        digits = max(0, int(-math.log10(condition * EPS)))
        warn(
            f"The columns are nearly collinear (condition {condition:.0e}), so results may "
            f"have only {digits} correct digits. Drop or rescale near-duplicates."
        )
    elif noise := _explained_but_for_rounding(model):
        warn(
            f"Earlier columns explain {listing(noise)} to about seven digits. If the rest is only "
            "rounding, as in data once stored in single precision, the coefficients are huge and "
            "mean nothing. Drop such a column, or centre the variable of a polynomial."
        )


def beside_on_dask(X: Any, instruments: Any) -> tuple[Any, int]:
    """One collection with the columns of both, and how many are instruments."""
    if not (is_dask(X) and is_dask(instruments)) or hasattr(X, "chunks") != hasattr(
        instruments, "chunks"
    ):
        raise InputError("On Dask, pass X and instruments both as Dask arrays, or both as frames.")
    if hasattr(X, "chunks"):
        both = [part[:, None] if part.ndim == 1 else part for part in (X, instruments)]
        if both[0].shape[0] != both[1].shape[0]:
            raise InputError("X and instruments differ in their rows, or their sizes are unknown.")
        return require("dask.array", "dask").hstack(both).rechunk({1: -1}), both[1].shape[1]
    X, instruments = (part.to_frame() if part.ndim == 1 else part for part in (X, instruments))
    if shared := [name for name in instruments.columns if name in X.columns]:
        raise InputError(
            f"{listing(shared)} is in both X and instruments. Pass the excluded alone."
        )
    return X.assign(**{n: instruments[n] for n in instruments.columns}), len(instruments.columns)


class EndogenousColumns(NamedTuple):
    """``endogenous`` as it was given to ``fit``. The last ``appended`` columns are instruments."""

    endogenous: Any
    appended: int = 0

    def columns(self, builder: Builder) -> tuple[list[int], list[int]]:
        """Those of the model that are endogenous, and those that are excluded instruments."""
        given: list[tuple[str, list[int]]] = []  # each column of X, and what it became
        excluded, end = [], 0
        for term in builder.terms:
            own, key = list(range(end, end := end + term.width)), term.parts[0].key
            if key.startswith(INSTRUMENTS):
                excluded += own
            else:
                given += [(builder.names[j], [j]) for j in own] if key == MATRIX else [(key, own)]
        for _ in range(self.appended):
            excluded += given.pop()[1]
        is_one = isinstance(self.endogenous, str) or not isinstance(self.endogenous, Iterable)
        names, found = dict(given), set()
        for item in [self.endogenous] if is_one else self.endogenous:
            is_position = isinstance(item, numbers.Integral) and not isinstance(item, bool)
            if is_position and 0 <= item < len(given):
                found.update(given[item][1])
            else:
                found.update(names[check_choice("endogenous column", item, names)])
        return sorted(found), excluded


def two_stage(given: EndogenousColumns | None, builder: Builder) -> TwoStage:
    """The estimator, from the arguments of ``fit`` or else from the parts of a formula."""
    parts = map(builder.columns_of, (Part.ENDOGENOUS, Part.INSTRUMENT))
    endogenous, excluded = given.columns(builder) if given else parts
    if not endogenous:
        raise InputError("There are instruments, but no endogenous column. Name at least one.")
    if len(excluded) < len(endogenous):
        raise InputError(
            f"There are too few instruments: {len(excluded)} for the endogenous "
            f"{listing(builder.names[j] for j in endogenous)}. Each needs one of its own, besides "
            "the other predictors."
        )
    return TwoStage(endogenous, excluded)


def _mixed(source: Source, reml: bool) -> Mixed:
    formula, terms = source.builder.written.formula, source.builder.terms
    names = [name for term in terms if term.varies_by for name in term.names]
    factor = ":".join(formula.effects[0])
    slopes = [name.removesuffix(f" | {factor}") for name in names]
    if not (slopes or formula.random_intercept):
        raise InputError(
            f"There is no random effect: nothing is left to vary by {factor}. Before its bar come "
            "1, or the terms whose slopes vary."
        )
    intercept = "Intercept"
    while intercept in source.names:
        intercept += "_"
    return Mixed(intercept if formula.intercept else None, slopes, formula.random_intercept, reml)


def _has_one_row(counts: np.ndarray, _: np.ndarray) -> np.ndarray:
    return counts == 1


def singleton_rows(model: Model, run: Executor) -> np.ndarray:
    """With those that become singletons once these are gone."""
    if not (model.effects and (model.effects.census.counts == 1).any()):
        return np.empty(0, np.int64)
    return pruned_rows(model.spec.source, model.selection, np.zeros_like, _has_one_row, run)[0]


class FitOptions(NamedTuple):
    """How a model is to be estimated."""

    variance: Variance
    family: Family | None
    selection: Selection = Selection(True)
    instruments: EndogenousColumns | None = None  # unless a formula has them
    drops_singletons: bool = False
    reml: bool = True
    absorbs: bool = False  # by the argument of that name
    chooses_vcov: bool = False  # since neither vcov nor cluster is given

    def _refuse_beside_random_effects(self, is_instrumented: bool) -> None:
        if self.family:
            raise InputError(
                "Generalized mixed models are not built. Leave out family, or absorb the factor "
                "and cluster by it, as in 'y ~ x | g' with cluster='g'."
            )
        if is_instrumented:
            raise InputError(
                "Instruments beside random effects are not built. Absorb the factor, as in "
                "'y ~ w | g | x ~ z'."
            )
        if self.absorbs:
            raise InputError(
                "Random effects beside absorbed ones are not built. Leave out absorb, and put "
                "those factors among the predictors, as in C(year)."
            )
        if not self.variance.is_classical:
            raise InputError(
                "A mixed model has the standard errors that follow from its variances, and robust "
                "ones are not built. Leave out cluster and vcov."
            )
        if self.drops_singletons:
            raise InputError(
                "A row that is alone in its level tells a mixed model something, so it is kept. "
                "Leave out singletons."
            )

    def estimator(self, source: Source) -> Estimator:
        terms = source.builder.terms
        is_instrumented = self.instruments or any(term.part == Part.ENDOGENOUS for term in terms)
        if (written := source.builder.written) and written.formula.random_intercept is not None:
            self._refuse_beside_random_effects(bool(is_instrumented))
            return _mixed(source, self.reml)
        if not self.reml:
            raise InputError(
                "reml=False (--no-reml) is for mixed models, and this has no random effect. "
                "Leave it out, or add a term such as (1 | g) to the formula."
            )
        if not is_instrumented:
            if not self.family:
                return LeastSquares()
            kind = Glm if math.isnan(self.family.theta) else NegativeBinomial
            return kind(self.family, self.chooses_vcov)
        if self.family:
            raise InputError(
                f"Instruments are built for linear models, and not for a {self.family.name} one. "
                "Leave out family."
            )
        return two_stage(self.instruments, source.builder)

    @property
    def binomial(self) -> bool:
        """Whether the response may hold two categories."""
        return bool(self.family and self.family.is_binomial)


def read_method(
    vcov: Any, cluster: Any, family: Any = None, link: Any = None, singletons: str = "keep",
    missing: str = "drop", reml: bool = True, absorb: Any = None,
) -> tuple[FitOptions, Any]:  # fmt: skip
    """The method, and the clusters. As in pyfixest, ``vcov`` may name them: {"CRV1": "firm"}."""
    if isinstance(vcov, Mapping):
        if len(vcov) != 1 or cluster is not None:
            raise InputError(
                "As a dict, vcov has one entry, such as {'CRV1': 'firm'}, and takes the place of "
                "cluster. Pass the clusters once."
            )
        [(vcov, cluster)] = vcov.items()
    return FitOptions(
        choose_variance(vcov, cluster is not None),
        choose_family(family, link),
        Selection(check_choice("missing", missing, ("raise", "drop")) == "drop"),
        drops_singletons=check_choice("singletons", singletons, ("keep", "drop")) == "drop",
        reml=bool(reml),
        absorbs=bool(absorb) if isinstance(absorb, list | tuple) else absorb is not None,
        chooses_vcov=vcov is None and cluster is None,
    ), cluster


def shown(model: Model) -> Fit:
    check_clusters(model)
    warn_of_doubts(model)
    return Fit(model)


def estimate(
    source: Source, intercept: bool, method: FitOptions, run: Executor, forced: bool = False
) -> Model:
    selection = method.selection
    if (incomplete := source.incomplete_rows) is not None and not selection.drop_missing:
        if len(incomplete):
            raise explain_cell(source, BadCell(int(incomplete[0]), 0, math.nan))
        selection = replace(selection, drop_missing=True)
    estimator, variance = method.estimator(source), suited_to(source, method.variance)
    variance = estimator.variance or variance
    spec = Specification(source, selection, intercept, estimator, variance, forced, run)
    model = spec.estimate(run)
    # A source that streams learns only now that some level is in incomplete rows alone.
    if model.aliased and model.unused and (fewer := source.without_empty_levels(run)):
        model = replace(spec, source=fewer, estimator=method.estimator(fewer)).estimate(run)
    # A GLM leaves out the levels whose response does not vary, which can make further singletons.
    while method.drops_singletons and len(rows := singleton_rows(model, run)):
        model = replace(model.spec, selection=model.selection.less(rows)).estimate(run)
    return model
