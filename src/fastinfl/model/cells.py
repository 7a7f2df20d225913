"""Totals by level and by *cell*, a combination of levels, which stand for rows that lie elsewhere.

The dummies of all rows in a cell are the same, so to the effects a cell is one row of their weight.
"""

import math
from typing import NamedTuple

import numpy as np

from .effects import Numbering

_LEVEL = np.dtype(">u4")


class Tally(NamedTuple):
    """For each of some ascending keys, a line of sums and a line of maxima."""

    keys: np.ndarray
    sums: np.ndarray
    maxima: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray, peaks: np.ndarray | None = None) -> "Tally":
        """Sum the lines of ``values`` that share a key, and take the largest of their ``peaks``."""
        peaks = np.empty((len(keys), 0)) if peaks is None else peaks
        if not len(keys):
            return cls(keys, values, peaks)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        sums = np.add.reduceat(values.take(order, axis=0), firsts)
        return cls(keys[firsts], sums, np.maximum.reduceat(peaks.take(order, axis=0), firsts))

    def merge(self, other: "Tally") -> "Tally":
        return Tally.of(*map(np.concatenate, zip(self, other, strict=True)))


def cell_keys(numbering: Numbering, codes: np.ndarray) -> np.ndarray:
    """A key for each column of ``codes``: an integer, or bytes where that could overflow."""
    sizes = np.diff(numbering.starts).tolist()
    if math.prod(sizes) < 2**63:
        # A missing level gives the key of some other cell, but such a row is not in use.
        own = tuple(codes - numbering.starts[:-1, None])
        return np.asarray(np.ravel_multi_index(own, np.maximum(sizes, 1), mode="clip"))
    return np.ascontiguousarray(codes.T, _LEVEL).view(f"S{len(sizes) * _LEVEL.itemsize}")[:, 0]


def cell_codes(numbering: Numbering, keys: np.ndarray) -> np.ndarray:
    """The inverse of `cell_keys`."""
    sizes = np.maximum(np.diff(numbering.starts), 1)
    if keys.dtype.kind == "i":
        return np.array(np.unravel_index(keys, sizes)) + numbering.starts[:-1, None]
    return np.ascontiguousarray(keys.view(_LEVEL).reshape(-1, len(sizes)).T, np.int64)
