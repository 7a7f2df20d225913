"""Codes the labels of absorbed factors and clusters, in memory that grows with the levels alone."""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from ...errors import InputError
from ..columns import Categories, objects
from ..factors import check_discrete
from ..source import MAX_COLUMNS
from .cells import MARKS, to_numbers
from .columns import changed
from .dataset import Dataset
from .levels import warn_of_spellings
from .reader import Batch

Names = tuple[str, ...]  # of a factor's columns; several make an interaction
_SPARE_LABELS = 2**18  # that may wait to be merged, beyond as many as are merged already
_SAMPLE = 1000


def _whole(cells: pl.Series) -> pl.Series | None:
    """The cells as whole numbers, if nothing is lost by that."""
    if not (cells.dtype.is_integer() or cells.dtype == pl.String):
        return None
    whole = cells.cast(pl.Int64, strict=False)
    same = whole.null_count() == cells.null_count()
    return whole if same and whole.cast(cells.dtype).equals(cells) else None


def _labels(data: Dataset, cells: pl.Series) -> pl.Series:
    """Whole numbers, or else trimmed text; null where the label is missing."""
    if not data.missing.spellings and (whole := _whole(cells)) is not None:
        return whole
    if cells.dtype == pl.String and 0 < 4 * len(few := cells.drop_nulls().unique()) < len(cells):
        text = cells.replace_strict(few, data.label_text(few), default=None, return_dtype=pl.String)
    else:
        text = data.label_text(cells)
    return text if (whole := _whole(text)) is None else whole


def _frame(data: Dataset, batch: Batch, names: Names) -> pl.DataFrame:
    return pl.DataFrame({str(j): _labels(data, batch[name]) for j, name in enumerate(names)})


def _find(levels: pl.Series, labels: pl.Series) -> np.ndarray:
    """The position of each label among ascending levels, or −1. No step visits all levels."""
    labels = labels.cast(levels.dtype, strict=False)
    if levels.dtype.is_integer() and levels[-1] - levels[0] == len(levels) - 1:
        at = labels.clip(levels[0], levels[-1]).fill_null(levels[0]) - levels[0]
    else:
        at = levels.search_sorted(labels).clip(upper_bound=len(levels) - 1)
    found = (levels.gather(at) == labels).fill_null(False)
    return np.where(found.to_numpy(), at.cast(pl.Int64).to_numpy(), -1)


class LabelCells:
    """A factor whose ``levels`` are known: the distinct rows ``seen`` of its columns."""

    def __init__(self, data: Dataset, names: Names, seen: pl.DataFrame) -> None:
        self._data, self.names = data, names
        seen = seen.sort(seen.columns)
        self._parts = [part.unique().sort().rechunk() for part in seen]
        # For each further column, the numbers of the combinations up to it that occur.
        self._combinations: list[pl.Series] = []
        codes = _find(self._parts[0], seen["0"])
        for levels, part in zip(self._parts[1:], seen.get_columns()[1:], strict=True):
            numbers, codes = np.unique(
                codes * len(levels) + _find(levels, part), return_inverse=True
            )
            self._combinations.append(pl.Series(numbers))
        self.levels = seen["0"].to_numpy() if len(names) == 1 else objects(seen.rows())

    def typed(self, codes: pl.Series) -> Categories:
        """What ``read`` gave, for the builder."""
        return Categories(codes.to_numpy(writable=True), self.levels, declared=True)

    def example(self) -> Categories:
        return self.typed(pl.Series([0]))

    def read(self, batch: Batch) -> pl.Series:
        """The position of each row among the levels, −1 where a label is missing."""
        labels = _frame(self._data, batch, self.names).get_columns()
        codes = _find(self._parts[0], labels[0])
        for levels, numbers, part in zip(
            self._parts[1:], self._combinations, labels[1:], strict=True
        ):
            own = _find(levels, part)
            codes = _find(numbers, pl.Series(np.where(own < 0, -1, codes * len(levels) + own)))
        absent = np.any([part.is_null().to_numpy() for part in labels], axis=0)
        if ((codes < 0) != absent).any():
            raise changed(batch.reader.path.name)
        return pl.Series(codes)


def _check_discrete(name: str, labels: pl.Series, n_rows: int) -> None:
    if labels.dtype == pl.String and len(labels):
        for mark in MARKS:
            if not (values := to_numbers(labels.head(_SAMPLE), mark)).has_nulls():
                check_discrete(values.to_numpy(), labels.n_unique(), n_rows, f"Column {name!r}")
                return


class _Survey:
    """The distinct labels of a factor so far."""

    def __init__(self, data: Dataset, names: Names) -> None:
        self._data, self._names = data, names
        self._seen: list[pl.DataFrame] = []
        self._rows = self._merged = 0

    def _merge(self) -> pl.DataFrame:
        seen = pl.concat(self._seen, how="vertical_relaxed").unique(maintain_order=True)
        self._seen, self._merged = [seen], len(seen)
        for name, labels in zip(self._names, seen, strict=True):
            _check_discrete(name, labels, self._rows)
        return seen

    def add(self, batch: Batch) -> None:
        labels = _frame(self._data, batch, self._names).drop_nulls()
        self._seen.append(labels.unique(maintain_order=True))
        self._rows += len(labels)
        if sum(map(len, self._seen)) > 2 * self._merged + _SPARE_LABELS:
            self._merge()

    def finish(self) -> LabelCells:
        if not self._rows:
            name = ":".join(self._names)
            raise InputError(f"Column {name!r} has no values. Fill it in, or leave it out.")
        seen = self._merge()
        for name, labels in zip(self._names, seen, strict=True):
            # Among very many labels, two such are more likely to be codes than slips.
            if labels.dtype == pl.String and labels.n_unique() <= MAX_COLUMNS:
                warn_of_spellings(name, labels.unique().sort().to_list())
        return LabelCells(self._data, self._names, seen)


def columns_of(factors: Collection[LabelCells]) -> Sequence[str]:
    """The columns that factors are read from."""
    return list(dict.fromkeys(name for factor in factors for name in factor.names))


def read_factors(data: Dataset, factors: dict[str, Names]) -> dict[str, LabelCells]:
    """How to read the factor of each role. Finding their levels takes one pass."""
    surveys = {names: _Survey(data, names) for names in factors.values()}
    columns = list(dict.fromkeys(name for names in surveys for name in names))
    for batch in data.batches(columns, ()) if surveys else ():
        for survey in surveys.values():
            survey.add(batch)
    readers = {names: survey.finish() for names, survey in surveys.items()}
    return {role: readers[names] for role, names in factors.items()}
