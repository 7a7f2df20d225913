"""The catalogue: each measure's name, meaning, purpose, sense of extreme and cut-offs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, nan, sqrt
from typing import Any, Literal, NamedTuple

import numpy as np

from ..distributions.tails import chi2_upper, f_upper, studentized_upper, t_upper
from ..errors import InputError, check_choice, check_count, check_level
from ..model.model import Model, Need

RULES = ("standard", "sahinler_bek", "r")

# Each question, and the measure that Şahinler and Bek recommend for it.
PURPOSES = {
    "outlier": "studentized_external",
    "leverage": "leverage",
    "coefficients": "covratio",
    "variance": "ld_sigma",
    "prediction": "dffits",
    "coefficients_and_variance": "modified_cook",
    "one_coefficient": "dfbetas",
    "overall": "hadi",
}


class Size(NamedTuple):
    """What a cut-off may depend on."""

    n: int
    p: int
    alpha: float
    r_squared: float


Cutoff = Callable[[Size], float]


@dataclass(frozen=True)
class Measure:
    """One measure. The rule ``sahinler_bek`` falls back on ``standard``; ``r`` does not."""

    name: str
    title: str
    purpose: str | None
    extreme: Literal["large", "small", "far from 0", "far from 1"]
    standard: Cutoff | None = None
    sahinler_bek: Cutoff | None = None
    r: Cutoff | None = None
    default: bool = True
    deletion: bool = True  # undefined for a row of leverage 1
    needs: tuple[Need, ...] = ()
    generalizes: bool = False  # has a meaning, as one step, in a GLM
    by_deletion: bool = False  # has a meaning wherever deletions are exact
    glm_default: bool = False  # in the default set of a GLM, though not of least squares
    normal_cutoff: bool = (
        False  # a quantile of its distribution under normal errors, which a GLM lacks
    )

    @property
    def all_needs(self) -> tuple[Need, ...]:
        basis = Need.EXACT_DELETIONS if self.by_deletion else Need.LEAST_SQUARES
        return self.needs if self.generalizes else (basis, *self.needs)

    def suits(self, model: Model) -> bool:
        """Whether a model has all that the measure needs."""
        return model.has(*self.all_needs)

    def is_usual_for(self, model: Model) -> bool:
        """Whether it is in the model's default set."""
        usual = self.default or (self.glm_default and model.estimator.has_working_rows)
        return usual and self.suits(model)

    def cutoff(self, rule: str, size: Size) -> float:
        """The cut-off under a rule, or NaN if there is none."""
        formula = self.r if rule == "r" else getattr(self, rule) or self.standard
        return formula(size) if formula else nan

    def bounds(self, cutoff: float) -> tuple[float, float]:
        """The interval of values that a cut-off leaves unflagged."""
        return {
            "large": (-inf, cutoff),
            "small": (cutoff, inf),
            "far from 0": (-cutoff, cutoff),
            "far from 1": (1 - cutoff, 1 + cutoff),
        }[self.extreme]

    def extremeness(self, values: np.ndarray) -> np.ndarray:
        """One number for each row that is larger the more extreme the row is."""
        if self.extreme in ("large", "small"):
            return values if self.extreme == "large" else -values
        size = np.abs(values - 1 if self.extreme == "far from 1" else values)
        return size if size.ndim == 1 else np.fmax.reduce(size, axis=1)


def _survey_leverage(s: Size) -> float:
    few, many = (2.5, 2 if s.p < 15 else 1.5) if s.n - s.p > 30 else (3, 2)
    return (few if s.p < 6 else many) * s.p / s.n


def _wssd(leverage: float, s: Size) -> float:
    return s.r_squared * (s.n - 1) * (leverage - 1 / s.n) if s.p == 2 else nan


def _median_f(s: Size) -> float:
    return f_upper(0.5, s.p, s.n - s.p)


_BOTH = "coefficients_and_variance"
_MEASURES = (
    Measure("fitted", "fitted value", None, "far from 0", deletion=False, generalizes=True),
    Measure("residual", "residual", None, "far from 0", deletion=False, generalizes=True),
    Measure(
        "pearson_residual", "Pearson residual", "outlier", "far from 0",
        default=False, deletion=False, generalizes=True, glm_default=True,
    ),
    Measure(
        "deviance_residual", "deviance residual", "outlier", "far from 0",
        default=False, deletion=False, generalizes=True, glm_default=True,
    ),
    Measure(
        "normalized_residual", "normalized residual", "outlier", "far from 0",
        lambda s: 3 / sqrt(s.n - s.p), deletion=False,
    ),
    Measure(
        "standardized_residual", "standardized residual", "outlier", "far from 0",
        lambda s: 3.0, deletion=False,
    ),
    Measure(
        "studentized_internal", "internally studentized residual", "outlier", "far from 0",
        lambda s: studentized_upper(s.alpha, s.n - s.p),
        lambda s: t_upper(s.alpha / 2, s.n - s.p), generalizes=True, normal_cutoff=True,
    ),
    Measure(
        "studentized_external", "studentized residual", "outlier", "far from 0",
        lambda s: t_upper(s.alpha / 2, s.n - s.p - 1), generalizes=True, normal_cutoff=True,
    ),
    Measure("press_residual", "PRESS residual", "outlier", "far from 0", by_deletion=True),
    Measure("deleted_sigma", "sigma without the row", "variance", "small", by_deletion=True),
    Measure(
        "leverage", "leverage", "leverage", "large",
        lambda s: 2 * s.p / s.n, _survey_leverage, lambda s: 3 * s.p / s.n,
        deletion=False, generalizes=True,
    ),
    Measure(
        "mahalanobis", "Mahalanobis distance", "leverage", "large",
        lambda s: sqrt(chi2_upper(s.alpha, s.p - 1)),
        lambda s: sqrt((s.n - 1) * (_survey_leverage(s) - 1 / s.n)),
        deletion=False, needs=(Need.CONSTANT,),
    ),
    Measure(
        "wssd", "weighted squared standardized distance", "leverage", "large",
        lambda s: _wssd(2 * s.p / s.n, s), lambda s: _wssd(_survey_leverage(s), s),
        deletion=False, needs=(Need.CONSTANT, Need.ALL_COLUMNS),
    ),
    Measure(
        "cooks_d", "Cook's distance", "coefficients", "large",
        _median_f, lambda s: f_upper(1 - s.alpha, s.p, s.n - s.p), _median_f, generalizes=True,
    ),
    Measure(
        "partial_cooks_d", "Cook's distance of the named coefficients", "coefficients", "large",
        default=False, needs=(Need.COEFFICIENTS,), generalizes=True,
    ),
    Measure(
        "ld_beta", "likelihood distance of the coefficients", "coefficients", "large",
        lambda s: chi2_upper(s.alpha, s.p), lambda s: chi2_upper(1 - s.alpha, s.p),
    ),
    Measure(
        "covratio", "COVRATIO", "coefficients", "far from 1",
        lambda s: 3 * s.p / s.n, r=lambda s: 3 * s.p / (s.n - s.p),
    ),
    Measure("cook_weisberg", "Cook-Weisberg statistic", "coefficients", "far from 0"),
    Measure(
        "ld_sigma", "likelihood distance of the variance", "variance", "large",
        lambda s: chi2_upper(s.alpha, 1), lambda s: chi2_upper(1 - s.alpha, s.p),
    ),
    Measure(
        "dffits", "DFFITS", "prediction", "far from 0",
        lambda s: 2 * sqrt(s.p / s.n), r=lambda s: 3 * sqrt(s.p / (s.n - s.p)), generalizes=True,
    ),
    Measure(
        "andrews_pregibon", "Andrews-Pregibon statistic", _BOTH, "small",
        lambda s: 1 - 2 * (s.p + 1) / s.n,
    ),
    Measure(
        "ld_joint", "joint likelihood distance", _BOTH, "large",
        lambda s: chi2_upper(s.alpha, s.p + 1), lambda s: chi2_upper(1 - s.alpha, s.p + 1),
    ),
    Measure("welsch", "Welsch's distance", _BOTH, "large", lambda s: 3 * sqrt(s.p)),
    Measure(
        "modified_cook", "modified Cook's distance", _BOTH, "large",
        lambda s: 2 * sqrt((s.n - s.p) / s.n),
    ),
    Measure("hadi", "Hadi's measure", "overall", "large"),
    Measure(
        "dfbetas", "DFBETAS", "one_coefficient", "far from 0",
        lambda s: 2 / sqrt(s.n), r=lambda s: 1.0, needs=(Need.COEFFICIENTS,),
        generalizes=True,
    ),
    Measure(
        "dfbeta", "DFBETA", "one_coefficient", "far from 0",
        default=False, needs=(Need.COEFFICIENTS,), generalizes=True,
    ),
    Measure("outlier_p", "outlier p-value", "outlier", "small", default=False),
    Measure("outlier_p_bonferroni", "Bonferroni p-value", "outlier", "small", default=False),
)  # fmt: skip
CATALOGUE = {measure.name: measure for measure in _MEASURES}


def select(measures: Any, purpose: str | None, model: Model) -> list[str]:
    """The names that the arguments ``measures`` and ``purpose`` ask for."""
    if measures is None:
        if purpose is not None:
            spelled = str(purpose).replace(" ", "_")
            purpose = check_choice("purpose", _BOTH if spelled == "both" else spelled, PURPOSES)
        names = [
            m.name for m in _MEASURES if purpose in (None, m.purpose) and m.is_usual_for(model)
        ]
        if purpose and not names and not CATALOGUE[PURPOSES[purpose]].generalizes:
            model.require(f"Every measure of the purpose {purpose!r}", Need.LEAST_SQUARES)
        return names
    if purpose is not None:
        raise InputError("Pass measures or purpose, not both.")
    single = isinstance(measures, str) or not isinstance(measures, Iterable)
    names = [check_choice("measure", m, CATALOGUE) for m in ([measures] if single else measures)]
    if not names:
        raise InputError("measures is empty. Name some, or pass None for the default set.")
    for name in names:
        model.require(repr(name), *CATALOGUE[name].all_needs)
    return list(dict.fromkeys(names))


def cutoffs(
    n: int,
    rank: int,
    rule: str = "standard",
    alpha: float = 0.05,
    *,
    r_squared: float | None = None,
) -> dict[str, float]:
    """The customary cut-off of each measure that has one.

    Size-adjusted cut-offs flag a fixed share of clean rows at any n: they rank, and do not test.

    Parameters
    ----------
    n : int
        The rows in use.
    rank : int
        The coefficients estimated, with the intercept.
    rule : {"standard", "sahinler_bek", "r"}
        The textbook values, those of Şahinler and Bek's survey, or those of R's
        ``influence.measures``, which judges five measures only.
    alpha : float
        The level of the cut-offs that are quantiles.
    r_squared : float, optional
        Needed only for ``wssd``, which has a cut-off when there is one predictor.

    Returns
    -------
    dict of str to float
        ``covratio`` is judged by its distance from 1, ``andrews_pregibon`` by falling below its
        cut-off, and every other measure by its absolute value.

    Examples
    --------
    >>> import fastinfl as fi
    >>> round(fi.cutoffs(138, 2)["dffits"], 2)
    0.24
    """
    check_choice("rule", rule, RULES)
    rank = check_count("rank", rank)
    n = check_count("n", n, least=rank + 1)
    size = Size(n, rank, check_level("alpha", alpha), nan if r_squared is None else r_squared)
    values = {measure.name: measure.cutoff(rule, size) for measure in _MEASURES}
    return {name: float(value) for name, value in values.items() if value == value}
