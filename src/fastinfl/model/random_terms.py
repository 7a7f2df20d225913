"""The random effects of one factor, as the rest of the library sees them."""

from typing import NamedTuple

import numpy as np

from .. import text


class RandomTerm(NamedTuple):
    """``covariance`` is in the units of the response, with a line for each of ``names``."""

    role: str
    factor: str
    levels: int  # in use
    names: list[str]
    covariance: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlations(self) -> np.ndarray:
        """Those above the diagonal; NaN beside a variance of zero."""
        scales = np.where(self.deviations > 0, self.deviations, np.nan)
        return (self.covariance / np.outer(scales, scales))[np.triu_indices(len(scales), 1)]

    def describe(self) -> str:
        """In one line."""
        pairs = zip(self.names, self.deviations, strict=True)
        spreads = ", ".join(f"{text.printable(name)} {text.cell(sd)}" for name, sd in pairs)
        said = f"Random by {text.printable(self.factor)} ({self.levels:,} levels): sd of {spreads}"
        if len(self.names) == 1:
            return said
        values = ", ".join(f"{value:.2f}" for value in self.correlations)
        return f"{said}; correlation{'s' * (len(self.names) > 2)} {values}"
