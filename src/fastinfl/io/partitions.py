"""Cuts the arguments of a fit at the same rows, when some of them are Dask collections."""

import bisect
import itertools
import math
import zlib
from typing import Any, NamedTuple

from ..design.grouping import check_length
from ..design.source import WAYS, check_width
from ..design.tables import is_dask, pandas_index
from ..errors import InputError, require


class Partition(NamedTuple):
    """Consecutive rows, with a delayed piece of each argument."""

    start: int
    length: int
    x: Any
    y: Any
    w: Any
    offset: Any
    factors: dict[str, list[Any]]  # by role, the parts of the absorbed and the cluster labels
    binomial: bool  # whether y may hold categories


def argument_of(role: str) -> str:
    """The argument that gave the factor of a role."""
    return "cluster" if role in WAYS else "absorb"


def unstable() -> InputError:
    """The error for a collection that does not compute to the same rows twice."""
    return InputError(
        "The rows of a partition differ from one pass to the next, as after a shuffle or a merge. "
        "Call persist() on the data, and fit again."
    )


def _mark(part: Any) -> tuple[int, int]:
    """The length of a piece of a data frame, and a checksum of its first column in order."""
    first = part if part.ndim == 1 else part.iloc[:, :1]
    hashes = require("pandas", "dask").util.hash_pandas_object(first, index=False)
    return len(part), zlib.crc32(hashes.to_numpy().tobytes())


def _unchanged(part: Any, length: int, checksum: int) -> Any:
    if _mark(part) != (length, checksum):
        raise unstable()
    return part


def _rows_of(start: int, stop: int, *parts: Any) -> Any:
    return require("pandas", "dask").concat(parts).iloc[start:stop]


class _Argument:
    """One argument, with the lengths of its own partitions if it has any."""

    def __init__(self, what: str, data: Any) -> None:
        self._dask, self._data = require("dask", "dask"), data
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
            marks = self._dask.compute(*map(self._dask.delayed(_mark), pieces))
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
            offset = edges[first]
            pieces.append(
                delayed(_rows_of)(start - offset, stop - offset, *self._pieces[first:last])
            )
        return pieces


def split_labels(labels: Any, partitions: list[Partition]) -> list[Any]:
    """A piece of the labels for each partition."""
    argument, lengths = _Argument("labels", labels), tuple(p.length for p in partitions)
    check_length(argument.n_rows, sum(lengths))
    return argument.split(lengths)


def align(
    given: dict[str, Any], factors: dict[str, list[Any]], binomial: bool
) -> tuple[list[Partition], bool]:
    """The partitions that have rows, cut as the first Dask argument is; and if rows have labels."""
    if is_dask(given["X"]) and getattr(given["X"], "ndim", None) == 2:
        check_width(given["X"].shape[1])
    arguments = {w: _Argument(w, data) for w, data in given.items() if data is not None or w == "y"}
    first, lengths = next((w, a.lengths) for w, a in arguments.items() if a.lengths is not None)
    roles = {r: [_Argument(argument_of(r), part) for part in own] for r, own in factors.items()}
    labels = [(argument_of(role), part) for role, own in roles.items() for part in own]
    for what, argument in [*arguments.items(), *labels]:
        if argument.n_rows != sum(lengths):
            raise InputError(
                f"{first} has {sum(lengths):,} rows and {what} has {argument.n_rows:,}. "
                "Pass one value for each row."
            )
    if not sum(lengths):
        raise InputError("There are no rows. Pass more rows than coefficients.")
    pieces = [
        arguments[w].split(lengths) if w in arguments else [None] * len(lengths) for w in given
    ]
    parts = {role: [part.split(lengths) for part in own] for role, own in roles.items()}
    pieces.append([{r: [p[i] for p in parts[r]] for r in roles} for i in range(len(lengths))])
    pieces.append([binomial] * len(lengths))
    partitions = map(Partition, itertools.accumulate(lengths, initial=0), lengths, *pieces)
    labelled = any(argument.has_labels for argument in arguments.values())
    return [partition for partition in partitions if partition.length], labelled
