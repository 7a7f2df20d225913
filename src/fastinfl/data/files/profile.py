"""Reads as far as it takes to tell what each column holds."""

import functools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ...errors import InputError, listing, warn
from ...text import fold
from ..columns import Categories, objects, origin_of
from ..dates import ORDERS, date_orders, looks_like_dates, parse_dates, refuse_doubt
from ..factors import check_discrete
from ..levels import Levels, united
from ..reading import names_rows
from ..source import MAX_COLUMNS
from .cells import MARKS, Spelling, as_text, level_text, to_numbers, whole_or_text
from .columns import CategoryCells, DateCells, FileColumn, NumberCells, labels_in, stored_times
from .dataset import Dataset
from .reader import Batch

Names = tuple[str, ...]  # of a factor's columns; several make an interaction
_LEAVE_OUT = (
    "If it names the rows, pass it as id (--id). Otherwise leave it out with omit (--omit)."
)
_CODE_SHARE = 1 / 4  # of the levels. NA may be one where so many others are two letters as well


@dataclass
class _Profile:
    """What has been seen of a column."""

    name: str
    must_be: str | None  # "categories", "numbers" or a "response" of them, if the caller has said
    kind: str | None = None  # "stored" numbers, "numbers" as text, "dates" or "categories"
    spelling: Spelling | None = None
    doubt: str = ""  # a cell such as 1,234, and where it stands
    origin: int = 0
    date: np.ndarray | None = None  # the first, if it holds dates
    orders: Sequence[str] = ORDERS[:1]
    dates: list[str] = field(default_factory=list)  # which have not settled the order
    outcomes: bool = False

    def _start(self, cells: pl.Series, data: Dataset) -> None:
        """The first values tell its kind."""
        kind, present = cells.dtype, cells.drop_nulls()
        if self.must_be == "categories" or (kind in (pl.Categorical, pl.Enum) and not self.must_be):
            self.kind = self.must_be = "categories"
        elif kind.is_temporal() and len(present):
            self.kind, self.date = "dates", stored_times(present.head(1)).to_numpy()
        elif (kind.is_numeric() or kind == pl.Boolean) and len(present):
            self.kind = "stored"
        elif spelling := Spelling.of(as_text(cells) if kind == pl.Binary else cells, data.missing):
            self.spelling, self.orders = spelling, ORDERS
            self.outcomes = self.must_be == "response" and self._texts(cells, data).len() <= 2
            self.kind = "numbers" if spelling.is_numeric or self.must_be else "categories"
            if not spelling.is_numeric and looks_like_dates(self._texts(cells, data).to_list()):
                self.kind = "dates"
        if self.kind in ("stored", "numbers") and not kind.is_float():
            whole = cells[:1000].cast(pl.UInt64 if kind == pl.UInt64 else pl.Int64, strict=False)
            self.origin = int(origin_of(whole.drop_nulls().to_numpy()))

    @staticmethod
    def _texts(cells: pl.Series, data: Dataset) -> pl.Series:
        text = as_text(cells.unique(maintain_order=True))
        return text.filter(~data.missing.among(text, numbers=True))

    def add(self, batch: Batch, data: Dataset) -> None:
        cells, is_first = batch[self.name], self.kind is None
        if is_first:
            self._start(cells, data)
        if self.kind == "dates" and len(self.orders) > 1:
            texts = self._texts(cells, data).to_list()
            self.orders = date_orders(
                texts, date_orders(texts[:: 1 + len(texts) // 200], self.orders)
            )
            self.dates += texts[:1000]
        elif self.kind == "numbers" and self.spelling and (is_first or not self.spelling.mark):
            later = self.spelling if is_first else Spelling.of(cells, data.missing) or self.spelling
            self.spelling = self.spelling._replace(mark=later.mark)
            if later.doubtful and not (self.doubt or later.mark):
                row = (
                    cells.cast(pl.String).str.contains(later.doubtful, literal=True).arg_max() or 0
                )
                self.doubt = f"{later.doubtful!r} in column {self.name!r}, {batch.where(row)},"
                self.spelling = self.spelling._replace(doubtful=later.doubtful)

    @property
    def mark(self) -> str | None:
        return self.spelling.mark if self.spelling and self.kind == "numbers" else None

    def is_decided(self, mark_known: bool) -> bool:
        """Whether later rows can tell nothing more."""
        if self.kind == "numbers":
            return bool(self.mark or mark_known)
        return self.kind == "stored" or (self.kind == "dates" and len(self.orders) == 1)


class _Labels:
    """The distinct rows of some columns, in memory that grows with those alone."""

    def __init__(self) -> None:
        self._parts: dict[str, list[pl.DataFrame]] = defaultdict(list)  # by their types
        self.least = 0  # of their number

    def add(self, cells: pl.DataFrame) -> None:
        parts = self._parts[repr(cells.dtypes)]
        parts.append(cells.unique(maintain_order=True))
        if sum(map(len, parts)) > 3 * len(parts[0]):
            parts[:] = [pl.concat(parts).unique(maintain_order=True)]
        self.least = len(parts[0])

    def whole(self) -> Categories:
        parts = (pl.concat(own).unique(maintain_order=True) for own in self._parts.values())
        return functools.reduce(united, map(labels_in, parts))


def _mark(profile: _Profile, spelling: Spelling, others: str | None, separator: str | None) -> str:
    """The column's own decimal mark, or else that of the other columns, or else the usual."""
    if spelling.mark or not (cell := spelling.doubtful):
        return spelling.mark or others or "."
    if others == "." or (others == "," and (separator != "," or "," in cell)):
        return others
    # Whoever writes three decimals throughout writes 950 as 950.000.
    if (
        not others
        and "." in cell
        and (separator == "," or not (separator == ";" or spelling.has_whole))
    ):
        return "."
    doubt = f"{profile.doubt} may have decimals or thousands"
    if not others and separator == ",":
        warn(f"{doubt}, and is read as thousands. If that is wrong, pass decimal (--decimal).")
        return "."
    raise InputError(f"{doubt}. Pass '.' or ',' as decimal (--decimal).")


def _common_mark(profiles: Collection[_Profile]) -> str | None:
    marks = {profile.mark for profile in profiles} - {None}
    return marks.pop() if len(marks) == 1 else None


def _no_values(name: str) -> InputError:
    return InputError(f"Column {name!r} has no values. Fill it in, or leave it out.")


def _measurements(p: _Profile, data: Dataset, common_mark: str | None) -> FileColumn:
    if p.kind is None:
        raise _no_values(p.name)
    if p.kind == "dates":
        if p.date is None:
            remedy = f"For dummies, name it in categorical (--categorical). {_LEAVE_OUT}"
            refuse_doubt(p.dates, p.orders, f"Column {p.name!r}", remedy)
            p.date = np.sort(parse_dates(p.dates, p.orders[0]))[:1]
        return DateCells((p.name,), data.hints, p.orders[0], p.date)
    if not (spelling := p.spelling):
        return NumberCells((p.name,), data.hints, origin=p.origin)
    if data.first.typed and not p.must_be:
        warn(
            f"Column {p.name!r} stores numbers as text, and is read as numbers. "
            "If they are codes, name it in categorical (--categorical)."
        )
    mark = data.hints.decimal or _mark(p, spelling, common_mark, data.first.separator)
    outcomes = p.outcomes and not spelling.is_numeric
    return NumberCells(
        (p.name,), data.hints, mark, spelling.unit, spelling.is_money, p.origin, outcomes
    )


def _check_labels(name: str, text: pl.Series, data: Dataset) -> None:
    """Doubt an NA among codes, and levels that differ only in letter case or spaces."""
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
    spellings = defaultdict(list)
    # Among very many labels, two that are alike are more likely to be codes than slips.
    if len(text) > MAX_COLUMNS or fold(name) in data.hints.categorical:
        return
    for level in text.filter(~data.missing.among(text, numbers=False)).sort():
        spellings[fold(level).rstrip(".")].append(level)
    for alike in [same for same in spellings.values() if len(same) > 1][:1]:
        said = f"Column {name!r} has the categories {listing(alike)}"
        if not data.first.typed:
            raise InputError(
                f"{said}. If they are one, spell them alike. If they differ, name the column in "
                "categorical (--categorical)."
            )
        warn(f"{said}, which are kept apart. If they are one, spell them alike.")


def _categories(names: Names, seen: Categories, data: Dataset, rows: int) -> CategoryCells:
    """The levels in use, as declared or else sorted. A factor comes with its count of ``rows``."""
    levels = seen.levels[seen.used()]
    parts = [levels] if len(names) == 1 else map(objects, zip(*levels, strict=True))
    texts = list(map(level_text, parts))
    kept = ~np.any([data.missing.among(text, numbers=False) for text in texts], axis=0)
    if not np.any(kept):
        raise _no_values(":".join(names))
    for name, text in zip(names, texts, strict=True):
        if levels.dtype == object:
            _check_labels(name, text.unique(maintain_order=True), data)
            for values in (to_numbers(text.filter(kept)[:1000], mark) for mark in MARKS if rows):
                if not values.has_nulls():
                    check_discrete(values.to_numpy(), text.n_unique(), rows, f"Column {name!r}")
    shown = pl.DataFrame({str(j): whole_or_text(t.filter(kept)) for j, t in enumerate(texts)})
    values, order = to_numbers(shown["0"], "."), np.arange(len(shown))
    if not seen.declared or len(names) > 1:
        keys = shown if values.has_nulls() else shown.with_columns(values.alias("0"))
        order = keys.with_row_index().sort(keys.columns)["index"].to_numpy()
    own = shown["0"].to_numpy() if len(names) == 1 else objects(shown.rows())
    known = own if own.dtype != object else levels[kept]
    codes = [
        data.first.codes(names[0]).get(spelled) for spelled in texts[0].filter(kept)[:MAX_COLUMNS]
    ]
    numbers = None if None in codes or len(codes) < len(own) else np.array(codes)[order]
    return CategoryCells(names, Levels(known[order]), own[order], numbers)


def _check_predictor(profile: _Profile, levels: np.ndarray, rows: int) -> None:
    if not profile.must_be and names_rows(len(levels), rows):
        raise InputError(
            f"Column {profile.name!r} holds text with a different value in nearly every row, such "
            f"as {str(levels[0])[:40]!r}. {_LEAVE_OUT}"
        )
    if not profile.must_be and len(levels) > MAX_COLUMNS:
        raise InputError(
            f"Column {profile.name!r} has over {MAX_COLUMNS:,} different values, too many for "
            f"dummies. For fixed effects, name it in absorb (--absorb). {_LEAVE_OUT}"
        )


def read_columns(
    data: Dataset, kinds: Mapping[str, str | None], factors: Collection[Names]
) -> tuple[dict[str, FileColumn], dict[Names, CategoryCells]]:
    """Decide how to read factors, and columns that must hold "numbers", "categories" or either.

    Numbers usually show in the first batch. Levels take one pass over the whole file.
    """
    profiles = undecided = [_Profile(name, kind) for name, kind in kinds.items()]
    rows, seen = 0, {names: _Labels() for names in factors}
    for batch in data.batches([*kinds, *(name for names in factors for name in names)], {}):
        rows += len(batch)
        for profile in undecided:
            profile.add(batch, data)
            if profile.kind == "categories":
                seen.setdefault((profile.name,), _Labels())
        for names, labels in seen.items():
            labels.add(batch.columns(names))
        for profile in (own for own in undecided if own.kind == "categories" and not own.must_be):
            if seen[profile.name,].least > 2 * MAX_COLUMNS:  # no later row can mend that
                _check_predictor(profile, seen[profile.name,].whole().levels, rows)
        known = data.hints.decimal or _common_mark(profiles) or data.first.separator == ","
        undecided = [profile for profile in undecided if not profile.is_decided(bool(known))]
        if not (undecided or factors):
            break
    if not rows:
        raise InputError(f"{data.title} has a header but no rows.")

    cells = {n: _categories(n, own.whole(), data, rows * (n in factors)) for n, own in seen.items()}
    columns: dict[str, FileColumn] = {}
    for p in profiles:
        if p.kind != "categories":
            columns[p.name] = _measurements(p, data, _common_mark(profiles))
            continue
        columns[p.name] = own = cells[p.name,]
        _check_predictor(p, own.levels, rows)
        if len(own.levels) == 1:
            warn(f"Column {p.name!r} is {str(own.levels[0])!r} throughout, and adds nothing.")
    return columns, {names: cells[names] for names in factors}
