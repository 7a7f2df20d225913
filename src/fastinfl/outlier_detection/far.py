"""Rows with a gross value in one predictor. They flatten a fit until it seems to suit them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..deletion.single.passes import gather, with_weights
from ..design.source import Block
from ..model.model import Model
from .faults import LEVEL
from .fits import Fits
from .trimming import SAMPLE_ROWS

_UNUSUAL, _FENCE = 3, 5  # times the range of the middle 60% of a column, beyond that range
_GAP = 5  # times as far from the middle 60% as the next row
_MOST_COLUMNS = 3  # each costs a refit or two
_WIDER = 2  # times the standard error


class CentralRange(NamedTuple):
    """The middle 60% of each predictor, and last of the response."""

    low: np.ndarray
    high: np.ndarray
    sample: np.ndarray

    @classmethod
    def of(cls, fits: Fits) -> "CentralRange":
        rows = fits.sample[:: -(-len(fits.sample) // SAMPLE_ROWS)]
        sample = values_of(fits, rows)
        low, high = np.quantile(sample, [0.2, 0.8], axis=0)
        return cls(low, high, sample)

    @property
    def span(self) -> np.ndarray:
        """A column of mostly one value, such as a rare dummy, has no far values."""
        return np.where(self.high > self.low, self.high - self.low, np.inf)

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """How far the values of some rows lie outside, in spans."""
        return np.maximum(self.low - values, values - self.high) / self.span

    def furthest(self, values: np.ndarray) -> np.ndarray:
        """For each row, the predictor in which it is far out; −1 if there is none."""
        spans = self.beyond(values)
        spans[:, -1] = _UNUSUAL
        return np.where(spans.max(axis=1) > _UNUSUAL, spans.argmax(axis=1), -1)

    def seems_swapped(self, values: np.ndarray, j: int) -> bool:
        """Whether a row's response and one predictor are far out, and would suit each other."""
        swapped = values.copy()
        swapped[[j, -1]] = values[[-1, j]]
        before, after = self.beyond(np.array([values, swapped]))[:, [j, -1]]
        return bool(before.min() > 1 > after.max())


def values_of(fits: Fits, rows: np.ndarray) -> np.ndarray:
    """The predictors and the response of the rows at ascending positions."""
    source = fits.model.spec.source
    block = source.take(rows, fits.run)
    return np.column_stack([block.x, block.y]) + source.origin


class FarValues(NamedTuple):
    """The rows beyond a gap in one predictor. No response decides which they are."""

    rows: np.ndarray
    column: int
    values: np.ndarray


class GrossValues(NamedTuple):
    """Far values that a coefficient rests on, and the fit without their rows."""

    far: FarValues
    coefficient: int
    rest: Model
    disagrees: bool  # whether they hold it away from the other rows' by more than chance


def _outside(
    low: np.ndarray, high: np.ndarray, block: Block, w: np.ndarray
) -> tuple[np.ndarray, ...]:
    x, numeric = block.numbers, block.numeric  # no value of a dummy is far out
    at, columns = np.nonzero((x < low[numeric]) | (x > high[numeric]))
    if w.size:
        at, columns = at[w[at] > 0], columns[w[at] > 0]
    return block.start + at, numeric[columns], x[at, columns]


def far_rows(fits: Fits, usual: CentralRange) -> tuple[list[FarValues], int]:
    """For the few columns that reach furthest; and how many more columns have such rows."""
    source, reach, found = fits.model.spec.source, _FENCE * usual.span, []
    fences = ((edge - source.origin)[:-1] for edge in (usual.low - reach, usual.high + reach))
    task = with_weights(fits.model, _outside, *fences)
    rows, columns, values = gather(source, task, fits.run, "Checking")
    values, seen = values + source.origin[columns], usual.beyond(usual.sample)
    outside = np.maximum(usual.low[columns] - values, values - usual.high[columns])
    spans = outside / usual.span[columns]
    for j in dict.fromkeys(columns[np.argsort(-spans, kind="stable")].tolist()):
        ladder = np.r_[seen[seen[:, j] <= _FENCE, j].max(initial=1.0), np.sort(spans[columns == j])]
        for gap in np.flatnonzero(ladder[1:] > _GAP * ladder[:-1])[:1]:
            beyond = (columns == j) & (spans > ladder[gap])
            found.append(FarValues(rows[beyond], j, values[beyond]))
    return found[:_MOST_COLUMNS], len(found[_MOST_COLUMNS:])


def _disagrees(base: Model | None, rest: Model | None, j: int, trusted: bool) -> bool:
    """Hausman's test: whether a coefficient moves more than the lost precision allows."""
    if not (base and rest):
        return False
    before, after = base.unit_errors[j], rest.unit_errors[j]
    # The information differs between the fits, so the difference alone might be next to nothing.
    error = after * np.sqrt(max(1 - (before / after) ** 2, 0.5))
    error *= rest.root_dispersion if trusted else rest.sigma
    return bool(abs(rest.coef[j] - base.coef[j]) > -special.ndtri(LEVEL / 2) * error)


def gross_values(
    fits: Fits, fars: list[FarValues], aside: np.ndarray, trusted: bool
) -> list[GrossValues]:
    """Those that set their column's coefficient or its precision.

    Such rows can fit well and be within noise, as codes of 999 do once they have flattened a slope.
    They are tested in the fit without the rows ``aside``, whose distribution may be ``trusted``.
    """
    model, found, names = fits.model, list[GrossValues](), fits.model.spec.source.names
    for far in (far for far in fars if far.column not in model.estimator.excluded):
        told = any(np.isin(far.rows, other.far.rows).all() for other in found)
        if told or not (rest := fits.refit(far.rows).whole):
            continue
        j = model.names.index(names[far.column])
        moved = abs(rest.coef[j] - model.coef[j]) > model.stderr[j]
        if moved or rest.unit_errors[j] > _WIDER * model.unit_errors[j]:
            disagrees = _disagrees(fits.without(aside), fits.without(aside, far.rows), j, trusted)
            found.append(GrossValues(far, j, rest, disagrees))
    return found
