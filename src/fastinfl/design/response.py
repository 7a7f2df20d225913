"""The response: numbers, or for a binomial family also two categories or two counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, listing
from .columns import Categories, Column, Numbers
from .reading import as_numbers

USE_BINOMIAL = 'For two outcomes, pass family="binomial" (--family binomial).'


def read_response(column: Column, what: str, binomial: bool) -> Column:
    """Categories stay so if they can be a binomial family's outcomes. All else must be numbers."""
    if isinstance(column, Numbers):
        return column
    words = column.declared or all(isinstance(level, str | bytes) for level in column.levels)
    if binomial and words:
        return column
    try:
        return as_numbers(column, what)
    except InputError as error:
        if words and column.used().sum() == 2:
            raise InputError(f"{error} {USE_BINOMIAL}") from None
        raise


def too_many_outcomes(name: str, levels: list[Any]) -> InputError:
    """The error for a binomial response of more than two categories."""
    return InputError(
        f"The response {name!r} has {len(levels):,} categories, {listing(levels, 6)}, and a "
        "binomial one must have two. Merge them, mark some as missing, or compare with one, as in "
        f"{_comparison(name, levels[-1])}."
    )


def _comparison(name: str, level: Any) -> str:
    return f"{name} == {level!r}"


@dataclass(frozen=True)
class Event:
    """The level of a categorical response that counts as 1: as in R, the second of two."""

    code: int
    name: str  # of the response, such as "status == 'yes'"

    @classmethod
    def of(cls, name: str, levels: list[Any], used: np.ndarray) -> "Event":
        """Levels that are not ``used`` do not count."""
        codes = np.flatnonzero(used).tolist()
        if len(codes) > 2:
            raise too_many_outcomes(name, [levels[code] for code in codes])
        if len(codes) < 2:
            held = f"is {levels[codes[0]]!r} in every" if codes else "has no"
            raise InputError(
                f"The response {name!r} {held} complete row, so a binomial model has nothing to "
                "explain. Add rows with each outcome, or leave out a column with missing values."
            )
        return cls(codes[1], _comparison(name, levels[codes[1]]))

    def floats(self, column: Categories) -> np.ndarray:
        """1 for the event, 0 for another level, and NaN for none."""
        return column.spread(1.0 * (np.arange(len(column.levels)) == self.code), np.nan)


def shares_and_trials(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From columns of successes and failures. A row of no trials has weight zero."""
    trials, least = counts.sum(axis=1), counts.min(axis=1)
    # A bad count stands in for its share, so that the fit refuses it and can name its row.
    bad = (least < 0) | np.isinf(trials)
    trials = np.where(bad, 1.0, trials)
    shares = counts[:, 0] / np.where(trials == 0, 1.0, trials)
    return np.where(bad, np.where(least < 0, least, np.inf), shares), trials
