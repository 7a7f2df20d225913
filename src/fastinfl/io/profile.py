"""Reads as far as it takes to tell what each column holds."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import polars as pl

from ..design.columns import origin_of
from ..design.dates import ORDERS, date_orders, looks_like_dates, parse_dates, refuse_doubt
from ..design.reading import names_rows
from ..design.source import MAX_COLUMNS
from ..errors import InputError, warn
from .cells import Spelling, as_text
from .columns import CategoryCells, DateCells, FileColumn, NumberCells, stored_times
from .dataset import Dataset
from .levels import Names, Survey, no_values
from .reader import Batch

_LEAVE_OUT = (
    "If it names the rows, pass it as id (--id). Otherwise leave it out with omit (--omit)."
)
_LONG = (pl.Int64, pl.UInt64)
_SAMPLE = 1000  # cells of a batch, which show the size of its integers or a doubtful date


class _Profile:
    """What has been seen of a column. It ``must_be`` "categories", "numbers" or a "response"."""

    def __init__(self, data: Dataset, name: str, must_be: str | None) -> None:
        self._data, self.name, self._must_be = data, name, must_be
        self.kind: str | None = None  # "stored" numbers, "numbers" as text, "dates", "categories"
        self.mark: str | None = None
        self._spelling = Spelling(True)
        self._doubt: tuple[str, str] | None = None  # a cell such as 1,234, and where it stands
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
        if not (spelling := Spelling.of(cells, self._data.missing)):
            return None
        self._spelling = spelling
        if not spelling.is_numeric and looks_like_dates(self._texts(cells)):
            return "dates"
        return "numbers" if spelling.is_numeric or self._must_be else "categories"

    def add(self, batch: Batch) -> None:
        cells, is_first = batch[self.name], self.kind is None
        self.kind = self.kind or self._kind_of(cells)
        if self.kind == "dates":
            texts = self._texts(cells)
            self._orders = date_orders(texts, self._orders)
            self._dates += texts[:_SAMPLE]
        elif self.kind == "numbers":
            own = self._spelling if is_first else Spelling.of(cells, self._data.missing)
            self.mark = own and own.mark
            if own and own.doubtful and not (self._doubt or self.mark):
                row = cells.cast(pl.String).str.contains(own.doubtful, literal=True).arg_max()
                self._doubt = own.doubtful, batch.where(row or 0)

    def is_decided(self, mark_known: bool) -> bool:
        """Whether later rows can tell nothing more."""
        if self.kind == "numbers":
            return bool(self.mark or mark_known)
        return self.kind == "stored" or (self.kind == "dates" and len(self._orders) == 1)

    def _decimal_mark(self, others: str | None) -> str:
        """The column's own, or else that of the other columns, or else the separator's usual."""
        if self.mark or not self._doubt:
            return self.mark or others or "."
        (cell, where), separator = self._doubt, self._data.first.separator
        if others == "." or (others == "," and (separator != "," or "," in cell)):
            return others
        # Whoever writes three decimals throughout writes 950 as 950.000.
        may_be_thousands = separator == ";" or (separator != "," and self._spelling.has_whole)
        if not others and "." in cell and not may_be_thousands:
            return "."
        doubt = f"{cell!r} in column {self.name!r}, {where}, may have decimals or thousands"
        if not others and separator == ",":
            warn(f"{doubt}, and is read as thousands. If that is wrong, pass decimal (--decimal).")
            return "."
        raise InputError(f"{doubt}. Pass '.' or ',' as decimal (--decimal).")

    def measurements(self, common_mark: str | None) -> NumberCells | DateCells:
        names, hints, first, spelling = (self.name,), self._data.hints, self._first, self._spelling
        if self.kind is None:
            raise no_values(self.name)
        if first.dtype.is_temporal():
            return DateCells(names, hints, ORDERS[0], stored_times(first[:1]).to_numpy())
        if self.kind == "dates":
            remedy = f"For dummies, name it in categorical (--categorical). {_LEAVE_OUT}"
            refuse_doubt(self._dates, self._orders, f"Column {self.name!r}", remedy)
            order = self._orders[0]
            return DateCells(names, hints, order, np.sort(parse_dates(self._dates, order))[:1])
        if self.kind == "numbers" and self._data.first.typed and not self._must_be:
            warn(
                f"Column {self.name!r} stores numbers as text, and is read as numbers. "
                "If they are codes, name it in categorical (--categorical)."
            )
        whole = first.cast(pl.Int64, strict=False) if first.dtype == pl.String else first
        origin = origin_of(whole.drop_nulls().to_numpy()) if whole.dtype in _LONG else 0
        is_words = self._must_be == "response" and not spelling.is_numeric
        outcomes = is_words and len(self._texts(first)) <= 2
        mark = hints.decimal or self._decimal_mark(common_mark)
        return NumberCells(names, hints, mark, spelling, int(origin), outcomes)

    def categories(self, survey: Survey) -> CategoryCells:
        """Text that nobody has called categories must look like them."""
        cells = survey.cells()
        count, example = len(cells.levels), str(cells.levels[0])[:40]
        if not self._must_be and names_rows(count, survey.rows):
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

    def refuse_early(self, survey: Survey) -> None:
        """No later row can mend so many levels, even if each has two spellings."""
        if not self._must_be and survey.fewest_levels > 2 * MAX_COLUMNS:
            self.categories(survey)


def _common_mark(profiles: Collection[_Profile]) -> str | None:
    marks = {profile.mark for profile in profiles} - {None}
    return marks.pop() if len(marks) == 1 else None


def read_columns(
    data: Dataset, kinds: Mapping[str, str | None], factors: Collection[Names]
) -> tuple[dict[str, FileColumn], dict[Names, CategoryCells]]:
    """Decide how to read factors, and columns that must hold "numbers", "categories" or either.

    Numbers usually show in the first batch. Levels take one pass over the whole file.
    """
    profiles = undecided = [_Profile(data, name, kind) for name, kind in kinds.items()]
    of_factors = {names: Survey(data, names, True) for names in factors}
    surveys, is_empty = {name: Survey(data, (name,), False) for name in kinds}, True
    for batch in data.batches([*kinds, *(name for names in factors for name in names)], {}):
        is_empty = False
        for survey in of_factors.values():
            survey.add(batch)
        for profile in undecided:
            profile.add(batch)
            if profile.kind == "categories":
                surveys[profile.name].add(batch)
                profile.refuse_early(surveys[profile.name])
        known = data.hints.decimal or _common_mark(profiles) or data.first.separator == ","
        undecided = [profile for profile in undecided if not profile.is_decided(bool(known))]
        if not (undecided or factors):
            break
    if is_empty:
        raise InputError(f"{data.title} has a header but no rows.")
    mark, columns = _common_mark(profiles), dict[str, FileColumn]()
    for own in profiles:
        is_text = own.kind == "categories"
        columns[own.name] = own.categories(surveys[own.name]) if is_text else own.measurements(mark)
    return columns, {names: survey.cells() for names, survey in of_factors.items()}
