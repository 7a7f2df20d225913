"""Decides whether the fault lies with the model, and which suspects stand apart all the same."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import special

from ..executor import Executor
from ..present.residuals import Residuals, sampled_residuals
from ..robust.detection import Detection
from ..robust.sample import draw_sample

LEVEL = 0.001  # of each check, over all the columns that it tries
_SAMPLE, _SAMPLE_CELLS = 20_000, 4 * 10**6
_FEWEST_DF = 20
_FEW_VALUES = 10

# With many rows every check rejects, so each also needs an effect that matters.
_CURVE_SHARE = 0.05
_SPREAD_RATIO = 1.5
_SKEWNESS = 0.5
_KURTOSIS = 1.5
_FAR, _TAIL_EXCESS, _TAIL_SHARE = 4.0, 10, 0.002

_MANY = 10  # suspects that run on from the bulk
_GAP = 1.5  # a ratio of successive |t|, or of the counts on a hill and in the valley before it
_BIN = 1.25
_BULK = 2.0  # the |t| from which gaps are sought


class Kind(Enum):
    """What is wrong, and so what a `Fault`'s size is."""

    CURVE = auto()  # the share of the RSS that a square takes
    SPREAD = auto()  # the errors' size in a column's top third over that in its bottom third
    SKEW = auto()  # the skewness
    TAILS = auto()  # the excess kurtosis
    FAR_ROWS = auto()  # the share of rows that are far out, yet not apart


class Fault(NamedTuple):
    """One way in which the model fails."""

    kind: Kind
    size: float
    column: str | None = None  # None for the fitted values


@dataclass
class Trouble:
    """The faults of a model, and which of a detection's suspects can be named in spite of them."""

    kept: np.ndarray  # a mask over the suspects
    faults: list[Fault] = field(default_factory=list)
    response_values: int | None = None  # how many there are, if few


def _curve(sample: Residuals) -> Fault | None:
    """Try the square of each column as a further predictor."""
    q, squares = sample.q, sample.squares
    both = np.column_stack([squares, sample.e])
    freed = both - q @ np.linalg.lstsq(q.T @ q, q.T @ both, rcond=1e-10)[0]
    lengths = (freed**2).sum(axis=0)
    new = np.flatnonzero(lengths[:-1] > 1e-8 * (squares**2).sum(axis=0))
    if not len(new) or not lengths[-1]:
        return None
    shares = (freed[:, -1] @ freed[:, new]) ** 2 / lengths[new] / lengths[-1]
    share, df = min(shares.max(), 1.0), sample.df - 1
    p_value = special.betainc(df / 2, 0.5, 1 - share) * len(new)
    # Where a column does as well as the fitted values, its name is the better hint.
    best = new[np.flatnonzero(shares >= share * (1 - 1e-6))[0]]
    real = p_value < LEVEL and share > _CURVE_SHARE
    return Fault(Kind.CURVE, share, sample.names[best]) if real else None


def _spread(e: np.ndarray, columns: np.ndarray, names: list[str | None]) -> Fault | None:
    """Levene's test between the bottom and top thirds of each column."""
    sizes, found = np.abs(e), []
    thirds = np.quantile(columns, [1 / 3, 2 / 3], axis=0).T
    for column, name, (low, high) in zip(columns.T, names, thirds, strict=True):
        if low < high:
            below, above = sizes[column <= low], sizes[column >= high]
        else:  # mostly one value, as in a dummy
            upper = column > low if column.max() > low else column == low
            below, above = sizes[~upper], sizes[upper]
        if min(len(below), len(above)) < 5 or not (below.std() and above.std()):
            continue
        df = len(below) + len(above) - 2
        pooled = (below.var() * len(below) + above.var() * len(above)) / df
        t = (above.mean() - below.mean()) / math.sqrt(pooled / len(below) + pooled / len(above))
        ratio = above.mean() / below.mean()
        p_value = 2 * special.stdtr(df, -abs(t)) * len(names)
        if p_value < LEVEL and max(ratio, 1 / ratio) > _SPREAD_RATIO:
            found.append((round(abs(t), 6), Fault(Kind.SPREAD, ratio, name)))
    return max(found, key=lambda entry: entry[0])[1] if found else None


def _shape(e: np.ndarray) -> Fault | None:
    """Skewness, or else kurtosis, against their standard errors under normal errors."""
    z = (e - e.mean()) / e.std()
    skewness, kurtosis = float(np.mean(z * z * z)), float(np.mean((z * z) ** 2) - 3)
    error = -special.ndtri(LEVEL / 2) * math.sqrt(6 / len(e))
    if abs(skewness) > max(_SKEWNESS, error):
        return Fault(Kind.SKEW, skewness)
    # Kurtosis has twice the standard error, and a long right tail of its own.
    return Fault(Kind.TAILS, kurtosis) if kurtosis > max(_KURTOSIS, 4 * error) else None


def first_gap(suspects: np.ndarray, bulk: np.ndarray, weight: float) -> float:
    """The least |t| at which rows stand apart from the bulk; infinite if none do.

    A tail thins out steadily. Rows stand apart after an empty stretch, or after a valley that
    rises again. ``bulk`` is a sample of the other rows, each of which stands for ``weight``.
    """
    suspects = suspects.clip(max=1e100)
    edge = max(bulk.max(initial=0.0), _BULK)
    ladder = np.concatenate([[edge], np.sort(suspects[suspects > edge])])
    cut = ladder[1:][ladder[1:] > _GAP * ladder[:-1]].min(initial=math.inf)

    edges = _BULK * _BIN ** np.arange(math.log(ladder[-1] / _BULK, _BIN) + 2)
    counts = np.histogram(suspects, edges)[0] + weight * np.histogram(bulk, edges)[0]
    floor = np.minimum.accumulate(counts)
    for hill in np.flatnonzero(counts > _GAP * floor + 3 * np.sqrt(counts))[:1]:
        cut = min(cut, edges[counts[:hill].argmin()])
    return float(cut)


def _far_rows(run_on: np.ndarray, detection: Detection) -> Fault | None:
    """Whether far more suspects trail off from the bulk than a normal tail holds."""
    n, far = detection.model.n, int((run_on > _FAR).sum())
    expected = 2 * n * special.stdtr(detection.clean.df_resid, -_FAR)
    real = far >= max(_MANY, _TAIL_EXCESS * expected, _TAIL_SHARE * n)
    return Fault(Kind.FAR_ROWS, far / n) if real else None


def judge_model(detection: Detection, run: Executor) -> Trouble:
    """Check the fit without the suspects, on a sample of its rows."""
    clean = detection.clean
    trouble = Trouble(np.ones(len(detection.suspects), bool))
    if clean.df_resid < _FEWEST_DF:
        return trouble
    width = clean.solution.rank
    rows, block = draw_sample(clean, max(min(_SAMPLE, _SAMPLE_CELLS // width), 2 * width), run)
    response = clean.spec.source.take(rows, run).y if clean.effects else block.y
    if (values := len(np.unique(response))) <= _FEW_VALUES and len(block) >= 5 * values > 5:
        trouble.response_values = values
    if not clean.sigma:
        return trouble

    sample = sampled_residuals(clean, rows, block, run)
    free = sample.gaps > 1e-6
    studentized = sample.e[free] / np.sqrt(sample.gaps[free])
    if not studentized.std():
        return trouble

    t = np.nan_to_num(np.abs(detection.t))
    apart = t >= first_gap(t, np.abs(studentized), clean.n / len(block))
    if len(t):  # a cluster far out in X has a modest t, since the fit predicts poorly there
        apart |= detection.distances > _BIN * detection.robust_distances(block).max()
    faults = (
        _curve(sample),
        _spread(studentized, sample.columns[free], sample.names),
        _shape(studentized) or _far_rows(t[~apart], detection),
    )
    trouble.faults = [fault for fault in faults if fault]
    if trouble.faults and (~apart).sum() >= _MANY:
        trouble.kept = apart
    return trouble
