"""Cuts the arguments of a fit at the same rows, and reads one such partition on a worker."""

import bisect
import itertools
import math
import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..design.arguments import FitInputs, InputColumns
from ..design.builder import RESPONSE, categorical_columns, check_levels, further_key, used_levels
from ..design.columns import Categories
from ..design.factors import Parts, argument_of, cells_of, code_labels
from ..design.grouping import check_length, crossed
from ..design.reading import too_many_outcomes
from ..design.source import MAX_COLUMNS, SAMPLE_ROWS, check_width
from ..design.tables import common_index, is_dask, pandas_index
from ..errors import InputError, require


class Partition(NamedTuple):
    """Consecutive rows. Here each piece is delayed; the methods run where it has been computed."""

    start: int
    length: int
    given: FitInputs
    factors: dict[str, tuple[Any, ...]]  # by role, the parts of the absorbed and the cluster labels

    def read(self) -> InputColumns:
        try:
            found = InputColumns(self.given, self.factors)
        except InputError as error:
            raise InputError(f"In the partition from row {self.start:,}: {error}") from None
        if found.n_rows != self.length:
            raise unstable()
        return found

    def sample(self) -> InputColumns:
        found, rows = self.read(), np.arange(0, self.length, -(-self.length // SAMPLE_ROWS))
        found.columns = {key: column[rows] for key, column in found.columns.items()}
        found.index, found.factors = None, {}
        return found

    def levels(self) -> dict[str, Categories]:
        """For each column of categories, its levels, with a row for each that is in use."""
        found = self.read()
        columns, used = categorical_columns(found.columns), used_levels(found.columns)
        for key, own in used.items():
            if key == RESPONSE and own.sum() > MAX_COLUMNS:  # too many to send and list
                raise too_many_outcomes(found.response, columns[key].levels[own].tolist())
            check_levels(key, int(own.sum()))
        return {key: replace(own, codes=np.flatnonzero(used[key])) for key, own in columns.items()}

    def missing_in(self, row: int) -> str | None:
        found = self.read()
        lacking = (key for key in found.titles if found.columns[key].missing()[row - self.start])
        return next(map(found.titles.get, lacking), None)


def factor_levels(factors: dict[str, tuple[Any, ...]]) -> dict[str, Categories]:
    """As `Partition.levels`, for what is absorbed or clustered by. All count as in use."""
    cells = {r: crossed([code_labels(p, argument_of(r)) for p in factors[r]]) for r in factors}
    return {further_key(r): Categories(np.arange(0), own.levels) for r, own in cells.items()}


def unstable() -> InputError:
    """The error for a collection that does not compute to the same rows twice."""
    return InputError(
        "The rows of a partition differ from one pass to the next, as after a shuffle or a merge. "
        "Call persist() on the data, and fit again."
    )


def _fingerprint(part: Any) -> tuple[int, int]:
    """The length of a piece of a data frame, and a checksum of its first column in order."""
    first = part if part.ndim == 1 else part.iloc[:, :1]
    hashes = require("pandas", "dask").util.hash_pandas_object(first, index=False)
    return len(part), zlib.crc32(hashes.to_numpy().tobytes())


def _unchanged(part: Any, length: int, checksum: int) -> Any:
    if _fingerprint(part) != (length, checksum):
        raise unstable()
    return part


def _rows_of(start: int, stop: int, *parts: Any) -> Any:
    return require("pandas", "dask").concat(parts).iloc[start:stop]


class _PartitionedInput:
    """One argument, with the lengths of its own partitions if it has any."""

    def __init__(self, what: str, data: Any) -> None:
        self.what, self._dask, self._data = what, require("dask", "dask"), data
        self.lengths: tuple[int, ...] | None = None
        self._pieces: list[Any] = []
        if not is_dask(data):
            if not hasattr(data, "__len__") or isinstance(data, str):
                raise InputError(f"{what} must hold one value for each row, not {data!r}.")
        elif not isinstance(getattr(data, "ndim", None), int) or data.ndim not in (1, 2):
            raise InputError(f"{what} must be a Dask array or data frame of rows by columns.")
        elif hasattr(data, "chunks"):
            if any(map(math.isnan, data.shape)):
                data = self._data = data.copy().compute_chunk_sizes()
            self.lengths = tuple(data.chunks[0])
        else:
            # Optimized one by one, X and y would each get a shuffle, and an order, of their own.
            pieces = data.to_delayed(optimize_graph=False)
            marks = self._dask.compute(*map(self._dask.delayed(_fingerprint), pieces))
            self.lengths = tuple(length for length, _ in marks)
            check = self._dask.delayed(_unchanged)
            self._pieces = [check(piece, *mark) for piece, mark in zip(pieces, marks, strict=True)]
        self.n_rows = len(data) if self.lengths is None else sum(self.lengths)

    @property
    def has_labels(self) -> bool:
        """An index of plain numbers that may start again in each partition names no row."""
        data = self._data
        if not self._pieces:
            return pandas_index(data) is not None
        plain = data.index.name is None and data.index.dtype.kind in "iu"
        return data.known_divisions or not plain

    def split(self, lengths: tuple[int, ...]) -> list[Any]:
        """One piece for each partition."""
        data, delayed = self._data, self._dask.delayed
        spans = list(itertools.pairwise(itertools.accumulate(lengths, initial=0)))
        if self.lengths is None:
            rows = data if pandas_index(data) is None else data.iloc
            return [delayed(rows[start:stop], traverse=False) for start, stop in spans]
        if not self._pieces:
            cut = data.rechunk((lengths, *data.shape[1:]))
            return list(cut.to_delayed(optimize_graph=False).ravel())
        if self.lengths == lengths:
            return self._pieces
        edges, pieces = list(itertools.accumulate(self.lengths, initial=0)), []
        for start, stop in spans:
            first, last = bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)
            offset, spanned = edges[first], self._pieces[first:last]
            pieces.append(delayed(_rows_of)(start - offset, stop - offset, *spanned))
        return pieces


def split_labels(labels: Any, partitions: list[Partition]) -> list[Any]:
    """A piece of the labels for each partition."""
    argument, lengths = _PartitionedInput("labels", labels), tuple(p.length for p in partitions)
    check_length(argument.n_rows, sum(lengths))
    return argument.split(lengths)


def align(given: FitInputs, roles: dict[str, Parts]) -> tuple[list[Partition], bool]:
    """The partitions that have rows, cut as the first Dask argument is; and if rows have labels."""
    cells = {role: [cells_of(part, argument_of(role)) for part in roles[role]] for role in roles}
    if is_dask(given.X) and getattr(given.X, "ndim", None) == 2:
        check_width(given.X.shape[1])
    data = zip(given._fields[:4], given, strict=False)
    inputs = {w: _PartitionedInput(w, own) for w, own in data if own is not None or w == "y"}
    first, lengths = next((w, a.lengths) for w, a in inputs.items() if a.lengths is not None)
    labels = {r: [_PartitionedInput(argument_of(r), part) for part in cells[r]] for r in roles}
    for own in itertools.chain(inputs.values(), *labels.values()):
        common_index({first: (sum(lengths), None), own.what: (own.n_rows, None)})
    if not sum(lengths):
        raise InputError("There are no rows. Pass more rows than coefficients.")
    pieces = {what: own.split(lengths) for what, own in inputs.items()}
    parts = {role: [part.split(lengths) for part in own] for role, own in labels.items()}
    partitions, starts = [], list(itertools.accumulate(lengths, initial=0))
    for i in (i for i, length in enumerate(lengths) if length):
        piece = given._replace(absorb=None, cluster=None, **{w: pieces[w][i] for w in pieces})
        factors = {role: tuple(part[i] for part in own) for role, own in parts.items()}
        partitions.append(Partition(starts[i], lengths[i], piece, factors))
    return partitions, any(own.has_labels for own in inputs.values())
