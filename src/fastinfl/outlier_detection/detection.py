"""Finds outliers of unknown number: propose sets, test them, name their members, and repeat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.prediction import Prediction, Subfit
from ..deletion.single.extremes import pinned_rows
from ..deletion.single.passes import measure_some
from ..design.source import Block
from ..estimators.dummy_models import plain_model
from ..executor import Executor
from ..model.model import Model
from ..model.selection import united
from . import levels
from .distances import Scatter, panel_sample, robust_scatter
from .many_levels import search_many_levels
from .passes import Chooser, Factored, Rows, Split, beyond, listed
from .paths import Path, exact_path, promising_sizes, streamed_path
from .trimming import TrimmedFit, draw_sample, half_of, search_bar

_SAMPLE_ROWS = 2000
_DOUBT = 2.5  # this many times alpha is the level for suspects
_CLUSTER_SHIFT = 5.0  # standard deviations, at least, for a set to be judged as one cluster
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
    complete: bool = True  # false if absorbed levels were too many for the whole search
    # Suspects that only check each other, as two rows alone in a level do:
    tied: np.ndarray = field(default_factory=_NO_ROWS.copy)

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
    size: int = 1
    log_bonferroni: float = 0.0  # of a set, as `joint` gives it: adjusted for its own size alone


@dataclass
class _Round:
    """The tests on the rows that are not named yet."""

    rows: Rows
    scatter: Scatter
    coarseness: levels.Coarseness
    most: int  # rows that a set may have, so that half of all remain

    def __post_init__(self) -> None:
        self._whole = Subfit.of_model(self.rows.model)

    def _log_p(self, smaller: Subfit, larger: Subfit, least_variance: float) -> float:
        """The F test of a model within a larger one."""
        removed, rss = smaller.rss - larger.rss, max(larger.rss, larger.df * least_variance)
        sums = np.array([[removed], [rss], [smaller.df - larger.df], [larger.df]])
        return float(levels.log_mean_shift_p(*sums)[0])

    def _tested(self, choose: Chooser, split: Split, log_penalty: float) -> _Proposal:
        """Test for a shift of each row, and for one shift of all, which a cluster fails sooner."""
        without = Subfit.of(self.rows.model, *split.outside)
        shifted = Subfit.of(self.rows.model, *split.with_dummy())
        each, shared = (
            self._log_p(self._whole, fit, self.coarseness.rounded) for fit in (without, shifted)
        )
        if abs(split.shift(shifted)) < _CLUSTER_SHIFT * math.sqrt(shifted.rss / max(shifted.df, 1)):
            shared = 0.0  # errors with light tails also fall into two halves
        log_p = min(each, shared) + log_penalty if without.df > 0 else 0.0
        plain = each + float(levels.log_subsets(self.rows.n, np.array(split.inside.n)))
        if shared < each and self._log_p(shifted, without, 0.0) > math.log(0.01):
            # They stand or fall together, and the test has allowed for the error that they share.
            without = shifted.as_if_known(self.rows.model.rank)
        return _Proposal(
            log_p, choose=choose, without=without, size=split.inside.n, log_bonferroni=plain
        )

    def _single(self, removed: float, minus_row: int, gap: float) -> _Proposal:
        rss = self._whole.rss
        left = max(rss - removed, rss * 1e-14 / min(gap, 1.0))  # no less than rounding leaves
        without = replace(self._whole, rss=left, df=self._whole.df - 1)
        log_p = self._log_p(self._whole, without, self.coarseness.heaped)
        return _Proposal(log_p + levels.log_single_penalty(self.rows.n), row=-minus_row)

    def _far_sets(self, shells: list[Factored]) -> Iterator[_Proposal]:
        for k, cut in enumerate(self.scatter.cuts, 1):
            split = Split(reduce(Factored.merge, shells[:k]), reduce(Factored.merge, shells[k:]))
            if shells[k].n and split.inside.n <= self.most:
                choose = partial(beyond, self.scatter, cut)
                yield self._tested(choose, split, levels.log_far_penalty(len(shells) - 1))

    def _path_sets(self, path: Path) -> Iterator[_Proposal]:
        """The path only chooses sizes. Each test rests on a real refit."""
        for size in sorted(
            promising_sizes(path, self.rows.model, self.most, self.coarseness.rounded)
        ):
            choose = partial(listed, np.sort(path.rows[:size]))
            penalty = float(levels.log_path_penalty(self.rows.n, np.array(size)))
            yield self._tested(choose, self.rows.split(choose), penalty)

    def _members(self, proposal: _Proposal) -> tuple[np.ndarray, np.ndarray]:
        """The members to name, and those with the ones to doubt."""
        fit, n = proposal.without, self.rows.n
        if fit is None:
            return np.array([proposal.row]), np.array([proposal.row])
        variance = max(fit.rss / fit.df, self.coarseness.rounded)
        least = levels.least_t_to_name(n, proposal.size, fit.df)
        rows, gains, _ = self.rows.gains(fit, proposal.choose, variance * least**2)
        t = np.sqrt(gains) / math.sqrt(variance)
        named, doubted = (
            levels.members_to_name(t, n, fit.df, c) for c in (levels.NAMED, levels.DOUBTED)
        )
        return rows[levels.above_last_gap(t, named)], rows[named | doubted]

    def verdict(self, path: Path, alpha: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The least adjusted p-value, the rows that it names, and those with the doubted."""
        if self._whole.df < 2 or self.most < 1:
            return 1.0, _NO_ROWS, _NO_ROWS
        overview = self.rows.overview(self._whole, self.scatter)
        proposals = [self._single(*overview.worst), *self._far_sets(overview.shells)]
        proposals += self._path_sets(path)
        passed = []
        for proposal in sorted(proposals, key=lambda p: p.log_p):
            p_value = math.exp(min(proposal.log_p, 0.0))
            near_miss = proposal.log_bonferroni < math.log(alpha)
            if p_value >= doubt_level(alpha) and not near_miss:
                passed.append(p_value)
                continue
            named, doubted = self._members(proposal)
            if len(named):
                return min([p_value, *passed]), named, doubted if p_value < alpha else named
        return min(passed, default=1.0), _NO_ROWS, _NO_ROWS


def _judge(clean: Model, suspects: np.ndarray, scatter: Scatter, run: Executor) -> np.ndarray:
    """The t of each suspect against the fit without them all, and its robust distance."""
    if not len(suspects):
        return np.empty((2, 0))
    task = partial(_measure_suspects, Subfit.of_model(clean), scatter, suspects)
    found = np.hstack(list(clean.source.map(task, run, "Judging suspects")))
    with np.errstate(divide="ignore", invalid="ignore"):
        found[0] /= clean.sigma
    return found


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
) -> tuple[float, np.ndarray, np.ndarray, Model]:
    """The first round's p-value, the outliers, the suspects, and the fit without those."""
    rows, coarseness = Rows(model, run), levels.Coarseness.of(sample)
    z, near = model.solution.columns(sample), scatter.squared_distances(sample) <= scatter.cutoff**2
    trimmed, streamed = TrimmedFit(model, z, near, run), model.n > _SAMPLE_ROWS
    if streamed:
        least = max(coarseness.rounded, model.solution.root_noise**2 / model.n)
        find_path = streamed_path(rows, z[trimmed.fitting(least)], least)
    else:
        find_path = exact_path(trimmed, positions)

    p_values, shown, gone, suspects = [], _NO_ROWS, _NO_ROWS, _NO_ROWS
    for _ in range(_STREAMED_ROUNDS if streamed else _ROUNDS):
        tests = _Round(rows, scatter, coarseness, rows.n - half_of(model.n, model.rank))
        p_value, named, doubted = tests.verdict(find_path(gone), alpha)
        p_values.append(p_value)
        if not len(named):
            break
        gone, suspects = united(gone, named), united(suspects, doubted)
        shown = gone if max(p_values) < alpha else shown
        rows = Rows(rows.model.without(named, run), run)
    clean = rows.model if len(suspects) == len(gone) else model.without(suspects, run)
    return p_values[0], shown, suspects, clean


def doubt_level(alpha: float) -> float:
    """The level at which rows become suspects."""
    return min(_DOUBT * alpha, (1 + alpha) / 2)


def _detect_in_panel(model: Model, plain: Model | None, alpha: float, run: Executor) -> Detection:
    """Search the regression with dummies if it is small. The suspects are judged by real refits."""
    doubt = doubt_level(alpha)
    p_value, shown, suspects = math.nan, _NO_ROWS, _NO_ROWS
    if model.sigma and plain:
        found = detect(plain, alpha, run)
        p_value, shown, suspects = found.p_value, found.rows, found.suspects
    elif model.sigma:
        p_value, shown, suspects = search_many_levels(model, alpha, doubt, run)

    clean = model.without(suspects, run) if len(suspects) else model
    if len(mates := np.setdiff1d(pinned_rows(clean, run), pinned_rows(model, run))):
        suspects = united(suspects, mates)
        clean = model.without(suspects, run)
    sample, raw = panel_sample(clean, run)
    scatter, block = robust_scatter(clean, sample, run, raw), clean.source.take(suspects, run)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = Prediction.of(model, clean)(block, suspects).residual / clean.sigma
        lost = clean.lacks_effects_of(block)
        squares, tied = scatter.squared_distances(block), suspects[lost]
        if len(tied):  # nothing else predicts them, so they are measured in the fit of all rows
            own = measure_some(model, ["studentized_internal"], tied, run)[0]
            t[lost] = own["studentized_internal"] * model.sigma / clean.sigma
            squares[lost] = scatter.squared_distances(model.source.take(tied, run))
    return Detection(
        model, alpha, doubt, p_value, np.setdiff1d(shown, tied), suspects, t, np.sqrt(squares),
        clean, scatter, plain is not None, tied,
    )  # fmt: skip


def detect(model: Model, alpha: float, run: Executor) -> Detection:
    """Search a model for outliers. On clean normal data it finds any with a chance under alpha."""
    if (plain := plain_model(model, run)) is not model:
        return _detect_in_panel(model, plain, alpha, run)
    sampled = max(_SAMPLE_ROWS, 10 * model.rank)
    with search_bar(model, sampled, run):
        return _detect_in_plain(model, sampled, alpha, run)


def _detect_in_plain(model: Model, sampled: int, alpha: float, run: Executor) -> Detection:
    positions, sample = draw_sample(model, sampled, run)
    scatter = robust_scatter(model, sample, run)
    p_value, shown, suspects, clean = 1.0 if model.sigma else math.nan, _NO_ROWS, _NO_ROWS, model
    if model.sigma and model.df_resid > 1:
        p_value, shown, suspects, clean = _search(model, positions, sample, scatter, alpha, run)
    t, distances = _judge(clean, suspects, scatter, run)
    # A row that was named early may have stood off a fit that later ones were bending.
    fits_now = np.abs(t) < -special.stdtrit(clean.df_resid, 0.025)
    if fits_now.any() and not fits_now[np.isin(suspects, shown if len(shown) else suspects)].all():
        suspects = suspects[~fits_now]
        clean, shown = model.without(suspects, run), shown[np.isin(shown, suspects)]
        t, distances = _judge(clean, suspects, scatter, run)
    return Detection(
        model, alpha, doubt_level(alpha), p_value, shown, suspects, t, distances, clean, scatter
    )
