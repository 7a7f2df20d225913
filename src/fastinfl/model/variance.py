"""What a kind of covariance declares."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from ..lazy import cached_property

if TYPE_CHECKING:
    from .model import Model


Covariances = tuple[np.ndarray, np.ndarray]  # of many fits, with the degrees of each


@dataclass(frozen=True)
class Covariance:
    """The covariance of the coefficients, kept in a form that no choice of units overflows."""

    stderr: np.ndarray
    correlation: Callable[[], np.ndarray]
    degrees: np.ndarray | Callable[[], np.ndarray]  # ``df``, or how to work it out on first use
    clusters: tuple[int, ...] = ()  # that have rows in use, for each way of clustering
    doubts: tuple[str, ...] = ()  # why some errors are NaN or unsound, to warn the user with
    undecided: bool = False  # whether a refit behind them could not be made
    negative: tuple[int, ...] = ()  # coefficients with such a variance, for which another stands in

    @cached_property
    def df(self) -> np.ndarray:
        """Of each coefficient's t test; infinite for a z test."""
        return self.degrees() if callable(self.degrees) else self.degrees


class WorstCase(NamedTuple):
    """The worst that deletions of each size can leave of a fit."""

    df_resid: np.ndarray
    clusters: np.ndarray
    gap: np.ndarray  # 1 − h


class Sizes(NamedTuple):
    """Of a fit, or of what each of many deletions leaves."""

    n: Any
    df_resid: Any
    clusters: Any = math.nan
    nested: Callable[[], Any] = int  # the absorbed effects that lie within clusters


class Count(NamedTuple):
    """n, G, n − k, or n − k without the effects within clusters in k; each ``less`` a constant."""

    of: Literal["rows", "clusters", "residual", "unnested"]
    less: float = 0

    def at(self, sizes: Sizes) -> Any:
        if self.of == "unnested":
            return sizes.df_resid + sizes.nested() - self.less
        own = {"rows": sizes.n, "clusters": sizes.clusters, "residual": sizes.df_resid}
        return own[self.of] - self.less


ROWS, RESIDUAL, CLUSTERS = Count("rows"), Count("residual"), Count("clusters", 1)
NORMAL = Count("rows", -math.inf)


class Correction(NamedTuple):
    """The small-sample factor top/bottom·(G/(G − 1))^power, and the degrees of the test."""

    top: Count = ROWS
    bottom: Count = ROWS
    power: int = 0
    degrees: Count | None = None  # unless they are the usual ones
    each_way: bool = False  # whether each term of two-way errors has its own G, and not the least

    def factor(self, sizes: Sizes) -> Any:
        """NaN where too little is left."""
        bottom = self.bottom.at(sizes)
        found = self.top.at(sizes) / np.where(bottom > 0, bottom, np.nan)
        if not self.power:
            return found
        spare = np.where(sizes.clusters > 1, sizes.clusters - 1, np.nan)
        return found * (sizes.clusters / spare) ** self.power


class Variance(ABC):
    """A kind of standard errors. Until it says otherwise it gets real refits, and no proof."""

    name: str
    is_classical = False  # whether it depends on nothing but the dispersion and X′X
    degrees_by_contrast = False  # whether each contrast has degrees of freedom of its own
    has_closed_form = False  # whether `without_each` works anything out
    power = 0  # of 1 − h, by which squared scores are divided
    ways: tuple[str, ...] = ()  # the roles of the factors that it is clustered by
    correction = Correction()

    def corrected(self, correction: Correction) -> Self:
        """The same kind, with the factor and the degrees of another package."""
        other = copy.copy(self)
        other.correction = correction
        return other

    @property
    def is_textbook(self) -> bool:
        """Whether its test is the classical one, for which searches have closed forms."""
        return self.is_classical and self.correction == Correction()

    def degrees(self, model: "Model", sizes: Sizes) -> Any:
        """With a dispersion that is known, the usual tests are z tests."""
        usual = NORMAL if model.fixes_dispersion else CLUSTERS if self.ways else RESIDUAL
        return (self.correction.degrees or usual).at(sizes)

    @property
    def by_cluster(self) -> bool:
        return bool(self.ways)

    @property
    def terms(self) -> list[tuple[int, tuple[str, ...]]]:
        """If it is a sandwich, the sums of squared scores in its meat: each one's sign and ways.

        Searches rank groups by them. Nothing is proved from them.
        """
        return []

    @abstractmethod
    def of(self, model: "Model") -> Covariance:
        """Work it out."""

    def why_zero(self, model: "Model") -> str:
        """How one of its errors comes to be zero, and the remedy."""
        if not model.sigma:
            return "The fit is exact up to rounding. Check that y is not computed from X."
        if self.by_cluster:
            return (
                "The residuals cancel within every cluster, as they do when each arm or level is "
                "one cluster. Such a comparison cannot be tested without more clusters in each."
            )
        return (
            "The rows that it rests on are fitted exactly, as when the response is constant "
            "within a level. Merge such levels, or use classical errors."
        )

    def without_each(self, fits: Any, directions: np.ndarray) -> Covariances:
        """The covariances and degrees in some `LeaveOutFits`; NaN where it takes real refits."""
        return fits.unknown(directions), np.full(len(fits.n), np.nan)

    def _corrected(self, fits: Any, covariances: np.ndarray, sizes: Sizes) -> Covariances:
        """With the small-sample factor of each fit, and its degrees."""
        factors, df = self.correction.factor(sizes), self.degrees(fits.model, sizes)
        return covariances * np.reshape(factors, (-1, 1, 1)), df + 0 * sizes.df_resid

    def cost(self, model: "Model") -> int:
        """Of a refit with these errors, in bare refits."""
        return 1

    def worst_factor(self, model: "Model", worst: WorstCase, nested: int = 0) -> tuple[Any, Any]:
        """The largest root of its factor, and its least degrees."""
        n = model.n - (model.df_resid - worst.df_resid)
        least, own = Sizes(n, worst.df_resid, worst.clusters, lambda: nested), self.correction
        top = own.top.at(Sizes(model.n, model.df_resid))
        rows = 1.0 if own.top == own.bottom else top / np.maximum(own.bottom.at(least), 1)
        factor = rows * (1 + 1 / np.maximum(worst.clusters - 1, 1)) ** own.power
        is_tested = (worst.df_resid > 0) & (worst.clusters > 1)
        return np.sqrt(factor), np.where(is_tested, self.degrees(model, least), 0)

    def inflation(self, model: "Model", worst: WorstCase) -> tuple[np.ndarray, np.ndarray] | None:
        """The most that an error can exceed the length of the scores by, and its least degrees."""
        return None
