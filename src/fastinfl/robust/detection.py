"""Finds outliers of unknown number: propose sets, test them, name their members, and repeat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.source import Block
from ..executor import Executor
from ..model.model import Model
from . import levels
from .distances import Scatter, robust_scatter
from .passes import Chooser, Factored, Rows, beyond, listed
from .paths import PathFinder, exact_path, streamed_path
from .sample import draw_sample
from .start import TrimmedFit
from .subfit import Subfit
from .trimming import half_of

_SAMPLE_ROWS = 2000
_DOUBT = 3.0  # times alpha: sets that miss the level by less than this give suspects
_ROUNDS, _STREAMED_ROUNDS = 20, 5
_NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Detection:
    """The rows shown to be outliers, and the suspects: those, and the doubtful."""

    model: Model
    alpha: float
    doubt_level: float
    p_value: float  # for the hypothesis that no row is an outlier, allowing for the search
    rows: np.ndarray
    suspects: np.ndarray
    t: np.ndarray  # of each suspect, against the fit without them all
    distances: np.ndarray  # of each suspect
    clean: Model  # without the suspects
    scatter: Scatter

    @property
    def distance_cutoff(self) -> float:
        return self.scatter.cutoff

    def robust_distances(self, block: Block) -> np.ndarray:
        return np.sqrt(self.scatter.squared_distances(block))


class _Proposal(NamedTuple):
    """A tested set. It is one ``row``, or has a way to ``choose`` it and the fit ``without`` it."""

    log_p: float  # adjusted
    row: int = -1
    choose: Chooser | None = None
    without: Subfit | None = None


@dataclass
class _Round:
    """The tests on the rows that are not named yet."""

    rows: Rows
    scatter: Scatter
    coarseness: levels.Coarseness
    most: int  # rows that a set may have, so that half of all remain

    @cached_property
    def _whole(self) -> Subfit:
        if len(self.rows.gone):
            return self.rows.fit_without(partial(listed, _NO_ROWS))
        return Subfit.of_model(self.rows.model)

    def _log_p(self, removed: float, rss: float, df: int, least_variance: float) -> float:
        lost, rss = self._whole.df - df, max(rss, df * least_variance)
        return float(levels.log_mean_shift_p(*np.array([[removed], [rss], [lost], [df]]))[0])

    def _tested(self, choose: Chooser, without: Subfit, log_penalty: float) -> _Proposal:
        removed, floor = self._whole.rss - without.rss, self.coarseness.rounded
        log_p = self._log_p(removed, without.rss, without.df, floor)
        return _Proposal(log_p + log_penalty, choose=choose, without=without)

    def _single(self, removed: float, minus_row: int, gap: float) -> _Proposal:
        rss = self._whole.rss
        left = max(rss - removed, rss * 1e-14 / min(gap, 1.0))  # no less than rounding leaves
        log_p = self._log_p(removed, left, self._whole.df - 1, self.coarseness.heaped)
        return _Proposal(log_p + levels.log_single_penalty(self.rows.n), row=-minus_row)

    def _far_sets(self, shells: list[Factored]) -> Iterator[_Proposal]:
        inner = shells[0]
        for cut, shell in zip(levels.FAR_CUTS * self.scatter.cutoff**2, shells[1:], strict=True):
            if shell.n and self.rows.n - inner.n <= self.most:
                without = Subfit.of(self.rows.model, *inner)
                yield self._tested(
                    partial(beyond, self.scatter, cut), without, levels.log_far_penalty()
                )
            inner = inner.merge(shell)

    def _path_set(self, find_path: PathFinder) -> Iterator[_Proposal]:
        """The path only chooses the size. The test rests on a real refit."""
        path, n = find_path(self.rows.gone), self.rows.n
        sizes = levels.thinned(min(len(path.rows), self.most))[1:]
        if not len(sizes):
            return
        df = self._whole.df - sizes
        left = path.rest + np.r_[np.cumsum(path.gains[::-1])[::-1], 0.0][sizes]
        removed = np.cumsum(path.gains)[sizes - 1]
        floor = np.maximum(df * self.coarseness.rounded, self.rows.model.solution.root_noise**2)
        log_p = levels.log_mean_shift_p(removed, np.maximum(left, floor + 1e-300), sizes, df)
        penalties = levels.log_path_penalty(n, sizes)
        best = int((log_p + penalties).argmin())
        if log_p[best] + penalties[best] < 1.0:  # otherwise a pass would only confirm p = 1
            choose = partial(listed, np.sort(path.rows[: sizes[best]]))
            yield self._tested(choose, self.rows.fit_without(choose), float(penalties[best]))

    def _members(self, proposal: _Proposal) -> np.ndarray:
        fit, n = proposal.without, self.rows.n
        if fit is None:
            return np.array([proposal.row])
        variance = max(fit.rss / fit.df, self.coarseness.rounded)
        least = levels.least_t_to_name(n, self._whole.df - fit.df, fit.df)
        rows, gains, _ = self.rows.gains(fit, proposal.choose, variance * least**2)
        return rows[levels.members_to_name(np.sqrt(gains) / math.sqrt(variance), n, fit.df)]

    def verdict(self, find_path: PathFinder, level: float) -> tuple[float, np.ndarray]:
        """The least adjusted p-value, and the rows that it names if it is under ``level``."""
        if self._whole.df < 2 or self.most < 1:
            return 1.0, _NO_ROWS
        overview = self.rows.overview(self._whole, self.scatter)
        proposals = [self._single(*overview.worst), *self._far_sets(overview.shells)]
        for proposal in sorted([*proposals, *self._path_set(find_path)], key=lambda p: p.log_p):
            p_value = math.exp(min(proposal.log_p, 0.0))
            if p_value >= level:
                return p_value, _NO_ROWS
            if len(members := self._members(proposal)):
                return p_value, members
        return 1.0, _NO_ROWS


def _judge_again(
    model: Model, suspects: np.ndarray, scatter: Scatter, run: Executor
) -> tuple[Model, np.ndarray, np.ndarray]:
    """The fit without the suspects, and their t and robust distance."""
    if not len(suspects):
        return model, np.empty(0), np.empty(0)
    clean = model.without(suspects, run)
    task = partial(_measure_suspects, Subfit.of_model(clean), scatter, suspects)
    gains, distances = np.hstack(list(model.source.map(task, run, "Judging suspects")))
    with np.errstate(divide="ignore", invalid="ignore"):
        return clean, gains / clean.sigma, distances


def _measure_suspects(fit: Subfit, scatter: Scatter, rows: np.ndarray, block: Block) -> np.ndarray:
    own = block.pick(rows[block.within(rows)] - block.start)
    errors, leverages = fit.errors(own, own.w)
    return np.array([errors / np.sqrt(1 + leverages), np.sqrt(scatter.squared_distances(own))])


def _search(
    model: Model,
    positions: np.ndarray,
    sample: Block,
    scatter: Scatter,
    alpha: float,
    run: Executor,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The p-value of the first round, the rows shown to be outliers, and the suspects."""
    rows, coarseness = Rows(model, run, _NO_ROWS), levels.Coarseness.of(sample)
    z, near = model.solution.columns(sample), scatter.squared_distances(sample) <= scatter.cutoff**2
    trimmed, streamed = TrimmedFit(model, z, near, run), model.n > _SAMPLE_ROWS
    if streamed:
        least = max(coarseness.rounded, model.solution.root_noise**2 / model.n)
        find_path = streamed_path(rows, z[trimmed.fitting(least)], least)
    else:
        find_path = exact_path(trimmed, positions)

    p_values, shown = [], _NO_ROWS
    for _ in range(_STREAMED_ROUNDS if streamed else _ROUNDS):
        most = rows.n - half_of(model.n, model.rank)
        p_value, named = _Round(rows, scatter, coarseness, most).verdict(
            find_path, doubt_level(alpha)
        )
        p_values.append(p_value)
        if not len(named):
            break
        rows = rows.less(named)
        shown = rows.gone if max(p_values) < alpha else shown
    return p_values[0], shown, rows.gone


def doubt_level(alpha: float) -> float:
    """The level at which rows become suspects."""
    return 1 - (1 - alpha) ** _DOUBT


def detect(model: Model, alpha: float, run: Executor) -> Detection:
    """Search a model for outliers. On clean normal data it finds any with a chance under alpha."""
    positions, sample = draw_sample(model, max(_SAMPLE_ROWS, 10 * model.rank), run)
    scatter = robust_scatter(model, sample, run)
    p_value, shown, suspects = 1.0 if model.sigma else math.nan, _NO_ROWS, _NO_ROWS
    if model.sigma and model.df_resid > 1:
        p_value, shown, suspects = _search(model, positions, sample, scatter, alpha, run)
    clean, t, distances = _judge_again(model, suspects, scatter, run)
    # A row that was named early may have stood off a fit that later ones were bending.
    fits_now = np.abs(t) < -special.stdtrit(clean.df_resid, 0.025)
    if fits_now.any() and not fits_now[np.isin(suspects, shown)].all():
        suspects = suspects[~fits_now]
        clean, t, distances = _judge_again(model, suspects, scatter, run)
    shown = shown[np.isin(shown, suspects)]
    return Detection(
        model, alpha, doubt_level(alpha), p_value, shown, suspects, t, distances, clean, scatter
    )
