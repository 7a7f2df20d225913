"""What is deleted and counted: single rows, or whole groups of them."""

from dataclasses import dataclass

import numpy as np


def top_sums(values: np.ndarray, most: int) -> np.ndarray:
    """The sum of the k largest values, for k from 0 to ``most``."""
    values = np.r_[values, np.zeros(most - len(values))] if most > len(values) else values
    return np.r_[0.0, np.cumsum(np.sort(np.partition(values, -most)[-most:])[::-1])]


def owners_of(levels: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
    """The group in which each level lies; None if some level has rows in two."""
    owners = np.zeros(levels.max() + 1, np.int64)
    owners[levels] = groups
    return owners if (owners[levels] == groups).all() else None


@dataclass(frozen=True)
class Items:
    """The positions of the rows in use, and the group of each from 0 up, if there are groups."""

    rows: np.ndarray
    groups: np.ndarray | None

    @classmethod
    def of(cls, rows: np.ndarray, groups_of_all: np.ndarray | None) -> "Items":
        if groups_of_all is None:
            return cls(rows, None)
        return cls(rows, np.unique(groups_of_all[rows], return_inverse=True)[1])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of the rows over each item."""
        return values if self.groups is None else np.bincount(self.groups, values)

    def most_rows(self, most: int) -> np.ndarray:
        """The most rows that k items have, for k from 0 to ``most``."""
        if self.groups is None:
            return np.arange(most + 1)
        return top_sums(np.bincount(self.groups), most).astype(np.int64)

    def rows_of(self, items: np.ndarray) -> np.ndarray:
        """The positions of some items' rows."""
        return self.rows[items if self.groups is None else np.isin(self.groups, items)]
