"""Mean-shift tests of rows and sets, in rounds that share one level. See docs/outliers.md."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..deletion.prediction import Prediction
from ..distributions.tails import log_f_tail
from ..executor import Executor
from ..measures.columns import log_subsets
from ..model.model import Model
from ..model.selection import NO_ROWS, united

_SINGLE_SHARE, _FAR_SHARE, _PATH_SHARE = 0.5, 0.2, 0.3  # of the level; any that sum to 1 hold it
# The chance of being a clean row, at most, for the last member that is named, and that is doubted.
_NAMED, _DOUBTED = 0.1, 0.5
_DOUBT = 2.5  # times alpha is the level for suspects
_TESTS_OF_A_SET = 2  # for a shift of each row, and for one shift that all share
_PLAINLY_OFF = 6.0  # a |t| that no clean row reaches
_BEYOND_DOUBT = -30.0  # a log p-value that no share of alpha could lift over the level
_FEW_VALUES = 20  # of a response; with more, half of the rows seldom fit exactly
# The members of a set that add more than so much to the RSS of the fit without it, and how much.
Gains = Callable[[float], Any]


class Coarseness(NamedTuple):
    """What sets a least spread for a response of few values, whose rows may fit exactly."""

    values: int
    step: float  # the least between two values
    heap: float  # where a third of the rows have one value, half the usual size of the others

    @classmethod
    def of(cls, y: np.ndarray, sizes: np.ndarray | None = None) -> "Coarseness":
        """The ``sizes`` of the rows are by default their distances from the commonest value."""
        values, counts = np.unique(y, return_counts=True)
        gaps = np.abs(y - values[counts.argmax()])
        others = (gaps if sizes is None else sizes)[gaps > 0]
        is_heaped = 3 * counts.max() >= len(y) and min(counts.max(), len(others)) >= 3
        step = float(np.diff(values).min()) if len(values) > 1 else 0.0
        return cls(len(values), step, float(np.median(others)) / 2 if is_heaped else 0.0)


def least_variances(y: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    """For the tests of single rows, and of sets. A floor only raises p-values, so levels hold."""
    (values, step, heap), weight = Coarseness.of(y), float(w.mean()) if w.size else 1.0
    rounding = step**2 / 12 if values <= _FEW_VALUES else 0.0
    return weight * heap**2, weight * max(heap**2, rounding)


def doubt_level(alpha: float) -> float:
    """The level at which rows become suspects."""
    return min(_DOUBT * alpha, (1 + alpha) / 2)


def _log_f_test(removed: Any, rss: Any, lost: Any, df: Any) -> np.ndarray:
    """The F test of deletions that take ``lost`` degrees, and leave ``df`` and ``rss``."""
    valid = (lost > 0) & (df > 0)
    with np.errstate(over="ignore"):
        ratio = np.clip(removed / rss, 0.0, 1e300)
    return np.where(valid, log_f_tail(ratio, np.maximum(lost, 1), np.maximum(df, 1)), 0.0)


def log_nested_p(smaller: Prediction, larger: Prediction, least_variance: float) -> float:
    """The F test of a model within a larger one."""
    removed, rss = smaller.rss - larger.rss, max(larger.rss, larger.df * least_variance)
    return float(
        _log_f_test(*np.array([[removed], [rss], [smaller.df - larger.df], [larger.df]]))[0]
    )


def log_far_penalty(cuts: int) -> float:
    """For sets chosen by X alone, whose tests are exact."""
    return math.log(_TESTS_OF_A_SET * cuts / _FAR_SHARE)


def _argmin(function: Callable[[np.ndarray], np.ndarray], count: int) -> tuple[int, float]:
    """Where in ``range(count)`` a function is least, and its value. It is costly, and smooth."""
    at = np.arange(count)
    if count > 2000:  # look in steps of half a percent first
        steps = np.geomspace(1000, count - 1, int(200 * math.log(count / 1000))).astype(int)
        at = np.r_[:1000, steps[:-1], count - 1]
        best = int(function(at).argmin())
        at = np.arange(at[max(best - 1, 0)], at[min(best + 1, len(at) - 1)] + 1)
    values = function(at)
    return int(at[values.argmin()]), float(values.min())


def _members_to_name(t: np.ndarray, n: int, df: int, chance: float) -> np.ndarray:
    """Which members of a failed set, given by their |t|, stand off the fit without it.

    One bad row makes any set fail. So members are named, worst first, for as long as clean rows
    would make up less than ``chance`` of them. This is the support line of Soloff, Xiang and
    Fithian (2024).
    """
    ordered = np.sort(t)[::-1]

    def shortfall(at: np.ndarray) -> np.ndarray:
        return 2 * n * special.stdtr(df, -ordered[at]) - chance * (at + 1)

    last, value = _argmin(shortfall, len(t)) if len(t) else (0, 0.0)
    return t >= ordered[last] if value < 0 else np.zeros(len(t), bool)


def _above_last_gap(t: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Leave members with under half the |t| of all the worse ones to a test of their own.

    The worse ones would carry them through the test of the set, even if they were clean.
    """
    ordered = np.sort(t[named])
    above = ordered[1:][(ordered[1:] > 2 * ordered[:-1]) & (ordered[:-1] < _PLAINLY_OFF)]
    return t >= above[0] if len(above) else named


class ForwardPath(NamedTuple):
    """Rows, worst first; about what each adds to the RSS; and about the RSS without them all."""

    rows: np.ndarray
    gains: np.ndarray
    rest: float


class Proposal(NamedTuple):
    """A tested set of rows. ``members`` gives those to name, and those with the ones to doubt."""

    log_p: float  # adjusted for the search
    members: Callable[[], tuple[np.ndarray, np.ndarray]]
    log_bonferroni: float = 0.0  # of a set, as `joint` gives it: adjusted for its own size alone


class Round:
    """The tests on the rows of a ``model`` that lacks those named before, which are ``gone``."""

    def __init__(self, model: Model, gone: np.ndarray, floors: tuple[float, float]) -> None:
        self.model, self.gone, self.whole = model, gone, Prediction.of(model, model)
        self._least_for_row, self.least_variance = floors

    def test_row(self, row: int, left: float) -> Proposal:
        """That of the row whose deletion leaves the least RSS."""
        without = replace(self.whole, rss=max(left, 1e-300), df=self.whole.df - 1)
        log_p, rows = log_nested_p(self.whole, without, self._least_for_row), np.array([row])
        return Proposal(log_p + math.log(self.model.n / _SINGLE_SHARE), lambda: (rows, rows))

    def test_set(
        self, without: Prediction, size: int, log_penalty: float, gains: Gains
    ) -> Proposal:
        """For a shift of each of its rows."""
        log_p = log_nested_p(self.whole, without, self.least_variance)
        plain = log_p + log_subsets(self.model.n, size)
        return Proposal(log_p + log_penalty, lambda: self.members(without, size, gains), plain)

    def members(
        self, without: Prediction, size: int, gains: Gains
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of a failed set to name, and those with the ones to doubt."""
        n, df = self.model.n, without.df
        variance = max(without.rss / df, self.least_variance)
        least_t = -special.stdtrit(df, min(0.5, _DOUBTED * size / n) / 2)  # for any doubt
        rows, added = gains(variance * least_t**2)[:2]
        t = np.sqrt(added) / math.sqrt(variance)
        named, doubted = (_members_to_name(t, n, df, chance) for chance in (_NAMED, _DOUBTED))
        return rows[_above_last_gap(t, named)], rows[named | doubted]

    def sets_along(
        self, path: ForwardPath, most: int, tests_shift: bool
    ) -> Iterator[tuple[np.ndarray, float]]:
        """The set with the least p-value; in doubt, also where a cluster starts to come back.

        Each comes with its log penalty: all C(n, k) sets count, and size k gets 1/(k(k − 1)) of
        their share. Where no size shows promise, a cluster can fail only by one shared shift.
        """
        model, count = self.model, min(len(path.rows), most)
        if count < 2:
            return
        sizes = np.arange(2, count + 1)
        df, removed = model.df_resid - sizes, np.cumsum(path.gains)[1:count]
        left = path.rest + np.r_[np.cumsum(path.gains[::-1])[::-1], 0.0][2 : count + 1]
        left = np.maximum(
            left, np.maximum(df * self.least_variance, model.solution.root_noise**2) + 1e-300
        )

        def log_bonferroni(at: np.ndarray) -> np.ndarray:
            log_p = _log_f_test(removed[at], left[at], sizes[at], df[at])
            return log_p + log_subsets(model.n, sizes[at])

        best, log_p = _argmin(log_bonferroni, len(sizes))
        steepest = int((path.gains[1:count] * df / left).argmax())
        is_in_doubt = log_p > _BEYOND_DOUBT and (tests_shift or log_p < 0)
        wanted = np.array([best, steepest])[[log_p < 0, steepest > 0 and is_in_doubt]]
        for size in np.unique(sizes[wanted]).tolist():
            share = _PATH_SHARE / (_TESTS_OF_A_SET * size * (size - 1))
            yield np.sort(path.rows[:size]), log_subsets(model.n, size) - math.log(share)


def _verdict(proposals: Iterable[Proposal], alpha: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The least adjusted p-value, the rows that it names, and those with the doubted."""
    passed = []
    for proposal in sorted(proposals, key=lambda one: one.log_p):
        p_value = math.exp(min(proposal.log_p, 0.0))
        if p_value >= doubt_level(alpha) and not proposal.log_bonferroni < math.log(alpha):
            passed.append(p_value)
            continue
        named, doubted = proposal.members()
        if len(named):
            return min([p_value, *passed]), named, doubted if p_value < alpha else named
    return min(passed, default=1.0), NO_ROWS, NO_ROWS


def name_in_rounds(
    model: Model,
    propose: Callable[[Round, int], Iterable[Proposal]],
    floors: tuple[float, float],
    rounds: int,
    alpha: float,
    run: Executor,
) -> tuple[float, np.ndarray, np.ndarray, Model]:
    """The first round's p-value, the outliers, the suspects, and the fit without those.

    ``propose`` is told the most rows that a set may have, so that half of all remain.
    """
    p_values, shown, gone, suspects, rest = [], NO_ROWS, NO_ROWS, NO_ROWS, model
    for _ in range(rounds):
        if (most := model.df_resid // 2 - len(gone)) < 1 or not rest.sigma or rest.df_resid < 2:
            break
        p_value, named, doubted = _verdict(propose(Round(rest, gone, floors), most), alpha)
        p_values.append(p_value)
        if not len(named):
            break
        gone, suspects = united(gone, named), united(suspects, doubted)
        shown, rest = gone if max(p_values) < alpha else shown, rest.without(named, run)
    clean = rest if len(suspects) == len(gone) else model.without(suspects, run)
    return p_values[0] if p_values else 1.0, shown, suspects, clean
