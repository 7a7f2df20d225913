"""Reads as far as it takes to tell what each column holds."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ...errors import InputError, warn
from ..columns import objects, origin_of
from ..dates import DateText, looks_like_dates
from ..reading import names_rows
from ..source import MAX_COLUMNS
from .cells import MARKS, Missing, as_text, bare, is_number, to_numbers
from .columns import CategoryCells, DateCells, FileColumn, NumberCells, stored_times
from .dataset import Dataset
from .levels import warn_of_spellings
from .reader import Batch

_LEAVE_OUT = (
    "If it names the rows, pass it as id (--id). Otherwise leave it out with omit (--omit)."
)


@dataclass
class _Profile:
    """What has been seen of a column."""

    name: str
    must_be: str | None  # "categories", "numbers" or a "response" of them, if the caller has said
    cells: int = 0
    numbers: int = 0
    words: int = 0
    distinct: set[str] = field(default_factory=set)
    kinds_of_number: int = 0
    votes: dict[str, int] = field(default_factory=lambda: dict.fromkeys(MARKS, 0))
    doubtful: tuple[str, str] | None = None  # a cell such as 1,234, and where it stands
    stored: bool = False  # as numbers, so that no mark matters
    origin: int = 0
    order: list[str] = field(default_factory=list)
    date: np.ndarray | None = None  # the first, if it holds dates
    date_text: DateText | None = None

    @property
    def numeric(self) -> bool:
        if self.must_be or self.stored or self.date_text:
            return self.must_be != "categories"
        return self.numbers > 0 and (
            self.numbers >= self.words or 2 * self.kinds_of_number > len(self.distinct) + 2
        )

    @property
    def mark(self) -> str | None:
        return max(MARKS, key=self.votes.__getitem__) if any(self.votes.values()) else None

    def add(self, batch: Batch, missing: Missing) -> None:
        cells = batch[self.name]
        if cells.dtype.is_temporal() and self.must_be != "categories":
            self.stored, self.cells = True, cells.count()
            self.date = stored_times(cells.drop_nulls().head(1)).to_numpy()
            return
        if cells.dtype.is_nested() or cells.dtype == pl.Binary:
            raise InputError(f"Column {self.name!r} has the type {cells.dtype}. {_LEAVE_OUT}")
        if (cells.dtype.is_numeric() or cells.dtype == pl.Boolean) and self.must_be != "categories":
            self.stored, self.cells = True, cells.count()
            if cells.dtype in (pl.Int64, pl.UInt64):
                self.origin = int(origin_of(cells.drop_nulls().to_numpy()))
            return
        if cells.dtype in (pl.Categorical, pl.Enum):
            self.must_be = self.must_be or "categories"
        if isinstance(cells.dtype, pl.Enum):
            self.order = as_text(cells.dtype.categories).to_list()
        self._count(batch, missing)

    def _add_dates(self, text: pl.Series, missing: Missing) -> bool:
        """Take distinct texts as dates, if the first of the column look so."""
        text = text.filter(~missing.among(text, numbers=True))
        if not self.cells and looks_like_dates(text.head(200).to_list()):
            remedy = f"For dummies, name it in categorical (--categorical). {_LEAVE_OUT}"
            self.date_text = DateText(f"Column {self.name!r}", remedy)
        if self.date_text is None:
            return False
        self.date_text.add(text.to_list())
        if not self.cells:
            self.date = self.date_text.parse([text[0]])
        self.cells += len(text)
        return True

    def is_decided(self, mark_known: bool) -> bool:
        """Whether later rows can tell nothing more."""
        if self.date_text:
            return self.date_text.settled
        return bool(self.numeric and self.cells and (self.stored or self.mark or mark_known))

    def _count(self, batch: Batch, missing: Missing) -> None:
        cells = batch[self.name].rename("cell").to_frame().with_row_index()
        seen = cells.group_by("cell").agg(pl.col("index").min(), pl.len()).sort("index")
        seen = seen.with_columns(cell=as_text(seen["cell"]))
        seen = seen.filter(~missing.among(seen["cell"], numbers=False))
        text, count = seen["cell"], seen["len"]
        if self.must_be != "categories" and self._add_dates(text, missing):
            return
        plain = bare(text)
        point, comma = is_number(plain, "."), is_number(plain, ",")
        self.cells += int(count.sum())
        self.numbers += int(count.filter(point | comma).sum())
        self.words += int(count.filter(~(point | comma | missing.among(text, numbers=True))).sum())
        self.votes["."] += int(count.filter(point & ~comma).sum())
        self.votes[","] += int(count.filter(comma & ~point).sum())
        self.kinds_of_number = max(self.kinds_of_number, int((point | comma).sum()))
        if not self.origin and not (whole := text.cast(pl.Int64, strict=False)).has_nulls():
            self.origin = int(origin_of(whole.to_numpy()))
        self.distinct.update(text[: 4 * MAX_COLUMNS])
        for i in (point & comma & plain.str.contains("[.,]")).arg_true()[:1]:
            self.doubtful = self.doubtful or (text[i], batch.where(seen["index"][i]))


def _mark(profile: _Profile, others: str | None, separator: str | None) -> str:
    """The column's own decimal mark, or else that of the other columns, or else the usual."""
    if profile.mark or not profile.doubtful:
        return profile.mark or others or "."
    cell, where = profile.doubtful
    if others == "." or (others == "," and (separator != "," or "," in cell)):
        return others
    if not others and "." in cell and separator != ";":
        return "."
    doubt = f"{cell!r} in column {profile.name!r}, {where}, may have decimals or thousands"
    if not others and separator == ",":
        warn(f"{doubt}, and is read as thousands. If that is wrong, pass decimal (--decimal).")
        return "."
    raise InputError(f"{doubt}. Pass '.' or ',' as decimal (--decimal).")


def _check_categories(profile: _Profile) -> None:
    kinds = len(profile.distinct)
    if kinds > MAX_COLUMNS:
        raise InputError(
            f"Column {profile.name!r} has over {MAX_COLUMNS:,} different values, too many for "
            f"dummies. For fixed effects, name it in absorb (--absorb). {_LEAVE_OUT}"
        )


def _factor(profile: _Profile, data: Dataset) -> CategoryCells:
    name, levels = profile.name, sorted(profile.distinct)
    if not profile.must_be and names_rows(len(levels), profile.cells):
        raise InputError(
            f"Column {name!r} holds text with a different value in nearly every row, such as "
            f"{levels[0][:40]!r}. {_LEAVE_OUT}"
        )
    values = to_numbers(pl.Series(levels), ".")
    if profile.order or not values.has_nulls():
        order = profile.order or pl.Series(levels).gather(values.arg_sort())
        levels = list(dict.fromkeys([*(v for v in order if v in profile.distinct), *levels]))
    if len(levels) == 1:
        warn(f"Column {name!r} is {levels[0]!r} throughout, so it adds nothing to the model.")
    warn_of_spellings(name, levels)
    codes = data.first.codes(name)
    numbers = codes if codes and set(levels) <= codes.keys() else None
    return CategoryCells(name, levels, objects(levels), data.missing, numbers)


def _common_mark(profiles: Collection[_Profile]) -> str | None:
    marks = {profile.mark for profile in profiles if profile.numeric and not profile.stored}
    return next(iter(marks - {None})) if len(marks - {None}) == 1 else None


def read_columns(
    data: Dataset, kinds: dict[str, str | None], decimal: str | None
) -> dict[str, FileColumn]:
    """Decide how to read columns, each of which must hold "numbers", "categories", or either.

    Numbers usually show in the first batch. Categories take a pass over the whole file.
    """
    profiles = [_Profile(name, kind) for name, kind in kinds.items()]
    undecided, rows = list(profiles), 0
    for batch in data.batches(list(kinds), ()):
        rows += len(batch)
        for profile in undecided:
            profile.add(batch, data.missing)
            if not profile.numeric:
                _check_categories(profile)
        known = decimal or _common_mark(profiles) or data.separator == ","
        undecided = [profile for profile in undecided if not profile.is_decided(bool(known))]
        if not undecided:
            break
    if not rows:
        raise InputError(f"{data.title} has a header but no rows.")

    columns: dict[str, FileColumn] = {}
    for p in profiles:
        if not p.cells:
            raise InputError(f"Column {p.name!r} has no values. Fill it in, or leave it out.")
        if not p.numeric:
            columns[p.name] = _factor(p, data)
            continue
        if p.date is not None:
            if p.date_text:
                p.date_text.refuse_doubt()
            columns[p.name] = DateCells(p.name, data.missing, p.date_text, p.date)
            continue
        if data.typed and not p.stored and not p.must_be:
            warn(
                f"Column {p.name!r} stores numbers as text, and is read as numbers. "
                "If they are codes, name it in categorical (--categorical)."
            )
        mark = decimal or _mark(p, _common_mark(profiles), data.separator)
        outcomes = p.must_be == "response" and not p.numbers and len(p.distinct) <= 2
        columns[p.name] = NumberCells(p.name, mark, data.missing, p.origin, outcomes)
    return columns
