"""Reads as far as it takes to tell what each column holds."""

import functools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import polars as pl

from ..design import reading
from ..design.columns import objects, origin_of
from ..design.containers import as_array
from ..design.factors import check_discrete
from ..design.levels import Levels, united
from ..design.reading import ORDERS, looks_like_dates, names_rows, parse_dates
from ..design.source import MAX_COLUMNS
from ..errors import InputError, listing, warn
from ..text import fold
from .cells import MARKS, NumberFormat, as_text, level_text, to_numbers, whole_or_text
from .columns import CategoryCells, DateCells, FileColumn, NumberCells, labels_in, stored_times
from .dataset import Dataset
from .reader import FileBatch

Names = tuple[str, ...]  # of a factor's columns; several make an interaction
_CODE_SHARE = 1 / 4  # of the levels. NA may be one where so many others are two letters as well
_LEAVE_OUT = (
    "If it names the rows, pass it as id (--id). Otherwise leave it out with omit (--omit)."
)
_LONG = (pl.Int64, pl.UInt64)
_SAMPLE = 1000  # cells of a batch, which show the size of its integers or a doubtful date


def no_values(name: str) -> InputError:
    return InputError(f"Column {name!r} has no values. Fill it in, or leave it out.")


def _refuse_na_among_codes(name: str, text: pl.Series, data: Dataset) -> None:
    is_na = (text.str.to_lowercase() == "na") & ~text.is_in(list(data.missing.spellings))
    for na in text.filter(is_na) if data.missing.usual else ():
        shape = "".join("[A-Z]" if letter.isupper() else "[a-z]" for letter in na)
        codes = text.filter(text.str.contains(f"^{shape}$") & ~is_na)
        if len(codes) >= max(1, _CODE_SHARE * (len(text) - 1)):
            raise InputError(
                f"Column {name!r} holds {na!r} among codes such as {listing(codes[:3])}. If it is "
                "a code, pass keep_default_na=False (--no-default-na). If it means missing, pass "
                f"na_values={na!r} (--na-values)."
            )


def _check_near_duplicates(name: str, text: pl.Series, data: Dataset) -> None:
    """Levels that differ only in letter case, spaces or a last full stop may be slips."""
    # Among very many labels, two that are alike are more likely to be codes.
    if len(text) > MAX_COLUMNS or fold(name) in data.options.categorical:
        return
    spellings = defaultdict(list)
    for level in text.sort():
        spellings[fold(level).rstrip(".")].append(level)
    for alike in [same for same in spellings.values() if len(same) > 1][:1]:
        said = f"Column {name!r} has the categories {listing(alike)}"
        if not data.first.typed:
            raise InputError(
                f"{said}. If they are one, spell them alike. If they differ, name the column in "
                "categorical (--categorical)."
            )
        warn(f"{said}, which are kept apart. If they are one, spell them alike.")


class DistinctLabels:
    """The distinct labels in some columns, in memory that grows with those alone."""

    def __init__(self, data: Dataset, names: Names, is_factor: bool) -> None:
        self._data, self._names, self._is_factor = data, names, is_factor
        self._parts: dict[str, list[pl.DataFrame]] = defaultdict(list)  # by their types
        self.rows = self.fewest_levels = 0

    def add(self, batch: FileBatch) -> None:
        cells = batch.columns(self._names)
        parts = self._parts[repr(cells.dtypes)]
        parts.append(cells.unique(maintain_order=True))
        if sum(map(len, parts)) > 3 * len(parts[0]):  # so that merging costs little on average
            parts[:] = [pl.concat(parts).unique(maintain_order=True)]
        self.rows, self.fewest_levels = self.rows + len(batch), len(parts[0])

    def _check(self, name: str, text: pl.Series) -> None:
        _refuse_na_among_codes(name, text, self._data)
        text = text.filter(~self._data.missing.among(text, numbers=False))
        _check_near_duplicates(name, text, self._data)
        for mark in MARKS if self._is_factor else ():
            if not (values := to_numbers(text[:MAX_COLUMNS], mark)).has_nulls():
                check_discrete(values.to_numpy(), len(text), self.rows, f"Column {name!r}")

    def cells(self) -> CategoryCells:
        """With the levels that are not missing: in their declared order, or else sorted."""
        frames = (pl.concat(own).unique(maintain_order=True) for own in self._parts.values())
        seen, names = functools.reduce(united, map(labels_in, frames)), self._names
        levels = seen.levels[seen.used()]
        parts = [levels] if len(names) == 1 else map(objects, zip(*levels, strict=True))
        texts = list(map(level_text, parts))
        kept = ~np.any([self._data.missing.among(text, numbers=False) for text in texts], axis=0)
        if not (len(levels) and kept.any()):
            raise no_values(":".join(names))
        for name, text in zip(names, texts, strict=True) if levels.dtype == object else ():
            self._check(name, text.unique(maintain_order=True))
        shown = pl.DataFrame({str(j): whole_or_text(t.filter(kept)) for j, t in enumerate(texts)})
        order = np.arange(len(shown)) if seen.declared and len(names) == 1 else _ascending(shown)
        shown, known = shown[order], Levels(as_array(levels[kept][order].tolist()))
        places = shown.to_struct().rle_id().to_numpy().astype(np.int64)
        shown = shown.unique(maintain_order=True)
        own = shown["0"].to_numpy() if len(names) == 1 else objects(shown.rows())
        codes = self._data.first.codes(names[0])
        numbers = [codes.get(level) for level in map(str, own)] if codes else [None]
        behind = None if None in numbers else np.array(numbers)
        return CategoryCells(names, known, np.append(places, -1), own, behind)


def _ascending(levels: pl.DataFrame) -> np.ndarray:
    """Their order. Text that is all numbers goes by their values."""
    values = levels["0"].cast(pl.Float64, strict=False)
    keys = levels if values.has_nulls() else levels.with_columns(values.alias("0"))
    return keys.with_row_index().sort(keys.columns, maintain_order=True)["index"].to_numpy()


class _ColumnProfile:
    """The inferred type of a column. It ``must_be`` "categories", "numbers" or a "response"."""

    def __init__(self, data: Dataset, name: str, must_be: str | None) -> None:
        self._data, self.name, self._must_be = data, name, must_be
        self.kind: str | None = None  # "stored" numbers, "numbers" as text, "dates", "categories"
        self.mark: str | None = None
        self._style = NumberFormat(True)
        self._ambiguous: tuple[str, str] | None = None  # a cell such as 1,234, and where it stands
        self._orders: Sequence[str] = ORDERS
        self._dates: list[str] = []
        self._first = pl.Series()  # its first values

    def _texts(self, cells: pl.Series) -> list[str]:
        text = as_text(cells.unique(maintain_order=True))
        return text.filter(~self._data.missing.among(text, numbers=True)).to_list()

    def _kind_of(self, cells: pl.Series) -> str | None:
        self._first, kind = cells.drop_nulls().head(_SAMPLE), cells.dtype
        if kind in (pl.Categorical, pl.Enum):
            self._must_be = self._must_be or "categories"
        if self._must_be == "categories":
            return "categories"
        if len(self._first) and (kind.is_temporal() or kind.is_numeric() or kind == pl.Boolean):
            return "stored"
        if not (style := NumberFormat.of(cells, self._data.missing)):
            return None
        self._style = style
        if not style.is_numeric and looks_like_dates(self._texts(cells)):
            return "dates"
        return "numbers" if style.is_numeric or self._must_be else "categories"

    def add(self, batch: FileBatch) -> None:
        cells, is_first = batch[self.name], self.kind is None
        self.kind = self.kind or self._kind_of(cells)
        if self.kind == "dates":
            texts = self._texts(cells)
            self._orders = reading.date_orders(texts, self._orders)
            self._dates += texts[:_SAMPLE]
        elif self.kind == "numbers":
            own = self._style if is_first else NumberFormat.of(cells, self._data.missing)
            self.mark = own and own.mark
            if own and own.doubtful and not (self._ambiguous or self.mark):
                row = cells.cast(pl.String).str.contains(own.doubtful, literal=True).arg_max()
                self._ambiguous = own.doubtful, batch.where(row or 0)

    def is_decided(self, mark_known: bool) -> bool:
        """Whether later rows can tell nothing more."""
        if self.kind == "numbers":
            return bool(self.mark or mark_known)
        return self.kind == "stored" or (self.kind == "dates" and len(self._orders) == 1)

    def _decimal_mark(self, others: str | None) -> str:
        """The column's own, or else that of the other columns, or else the separator's usual."""
        if self.mark or not self._ambiguous:
            return self.mark or others or "."
        (cell, where), separator = self._ambiguous, self._data.first.separator
        if others == "." or (others == "," and (separator != "," or "," in cell)):
            return others
        # Whoever writes three decimals throughout writes 950 as 950.000.
        may_be_thousands = separator == ";" or (separator != "," and self._style.has_whole)
        if not others and "." in cell and not may_be_thousands:
            return "."
        doubt = f"{cell!r} in column {self.name!r}, {where}, may have decimals or thousands"
        if not others and separator == ",":
            warn(f"{doubt}, and is read as thousands. If that is wrong, pass decimal (--decimal).")
            return "."
        raise InputError(f"{doubt}. Pass '.' or ',' as decimal (--decimal).")

    def measurements(self, common_mark: str | None) -> NumberCells | DateCells:
        names, options, first, style = (self.name,), self._data.options, self._first, self._style
        if self.kind is None:
            raise no_values(self.name)
        if first.dtype.is_temporal():
            return DateCells(names, options, ORDERS[0], stored_times(first[:1]).to_numpy())
        if self.kind == "dates":
            remedy = f"For dummies, name it in categorical (--categorical). {_LEAVE_OUT}"
            reading.refuse_ambiguous(self._dates, self._orders, f"Column {self.name!r}", remedy)
            order = self._orders[0]
            return DateCells(names, options, order, np.sort(parse_dates(self._dates, order))[:1])
        if self.kind == "numbers" and self._data.first.typed and not self._must_be:
            warn(
                f"Column {self.name!r} stores numbers as text, and is read as numbers. "
                "If they are codes, name it in categorical (--categorical)."
            )
        whole = first.cast(pl.Int64, strict=False) if first.dtype == pl.String else first
        origin = origin_of(whole.drop_nulls().to_numpy()) if whole.dtype in _LONG else 0
        is_words = self._must_be == "response" and not style.is_numeric
        outcomes = is_words and len(self._texts(first)) <= 2
        mark = options.decimal or self._decimal_mark(common_mark)
        return NumberCells(names, options, mark, style, int(origin), outcomes)

    def categories(self, labels: DistinctLabels) -> CategoryCells:
        """Text that nobody has called categories must look like them."""
        cells = labels.cells()
        count, example = len(cells.levels), str(cells.levels[0])[:40]
        if not self._must_be and names_rows(count, labels.rows):
            raise InputError(
                f"Column {self.name!r} holds text with a different value in nearly every row, such "
                f"as {example!r}. {_LEAVE_OUT}"
            )
        if not self._must_be and count > MAX_COLUMNS:
            raise InputError(
                f"Column {self.name!r} has over {MAX_COLUMNS:,} different values, too many for "
                f"dummies. For fixed effects, name it in absorb (--absorb). {_LEAVE_OUT}"
            )
        if count == 1:
            warn(f"Column {self.name!r} is {example!r} throughout, so it adds nothing.")
        return cells

    def refuse_early(self, labels: DistinctLabels) -> None:
        """No later row can reduce so many levels, even if each has two spellings."""
        if not self._must_be and labels.fewest_levels > 2 * MAX_COLUMNS:
            self.categories(labels)


def _common_mark(profiles: Collection[_ColumnProfile]) -> str | None:
    marks = {profile.mark for profile in profiles} - {None}
    return marks.pop() if len(marks) == 1 else None


def read_columns(
    data: Dataset, kinds: Mapping[str, str | None], factors: Collection[Names]
) -> tuple[dict[str, FileColumn], dict[Names, CategoryCells]]:
    """Decide how to read factors, and columns that must hold "numbers", "categories" or either.

    Numbers usually show in the first batch. Levels take one pass over the whole file.
    """
    profiles = undecided = [_ColumnProfile(data, name, kind) for name, kind in kinds.items()]
    of_factors = {names: DistinctLabels(data, names, True) for names in factors}
    distinct, is_empty = {name: DistinctLabels(data, (name,), False) for name in kinds}, True
    for batch in data.batches([*kinds, *(name for names in factors for name in names)], {}):
        is_empty = False
        for labels in of_factors.values():
            labels.add(batch)
        for profile in undecided:
            profile.add(batch)
            if profile.kind == "categories":
                distinct[profile.name].add(batch)
                profile.refuse_early(distinct[profile.name])
        known = data.options.decimal or _common_mark(profiles) or data.first.separator == ","
        undecided = [profile for profile in undecided if not profile.is_decided(bool(known))]
        if not (undecided or factors):
            break
    if is_empty:
        raise InputError(f"{data.title} has a header but no rows.")
    mark, columns = _common_mark(profiles), dict[str, FileColumn]()
    for own in profiles:
        name, is_text = own.name, own.kind == "categories"
        columns[name] = own.categories(distinct[name]) if is_text else own.measurements(mark)
    return columns, {names: labels.cells() for names, labels in of_factors.items()}
