"""What the text of a cell means: a number in some spelling, a label, or nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from ..design.columns import Categories, objects
from ..design.containers import distinct_cells

MARKS = (".", ",")
# In any column, whatever the letter case:
_MISSING = [
    "", ".", "?", "na", "n/a", "n.a.", "nan", "null", "<na>", "\\n", "#n/a", "#na", "#null!",
    "#div/0!", "#value!", "#ref!", "#num!", "#name?",
]  # fmt: skip
DASHES = ["-", "--", "–", "—"]
# Among words these may well be categories.
_MISSING_NUMBER = [*DASHES, "..", ":", "none", "nil", "missing", "-nan", "(null)"]
# Not Unicode's NFKC, which would turn the footnote in 12¹ into a digit.
_PLAIN = dict(
    zip("０１２３４５６７８９．，－＋−’\xa0\u202f\u2009", "0123456789.,-+-'   ", strict=True)
)
_FLAGGED = r"^[+-]?[0-9][0-9., ]*( [a-z]{1,3}|[*†‡]+|[(\[]\w+[)\]])$"  # as 125 b, 12* or 3 (p)
_POINT = r"\.([0-9]{1,2}|[0-9]{4,})$"  # which no reading as thousands explains
_SAMPLE = 500  # cells of a batch, which show how it is written at a small part of its cost


def _pattern(mark: str) -> str:
    gap = "[, ']" if mark == "." else "[. ']"
    grouped = f"[1-9][0-9]{{0,2}}({gap}[0-9]{{3}})+|[1-9][0-9]?({gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    return f"^[+-]?(([0-9]+|{grouped})([{mark}][0-9]*)?|[{mark}][0-9]+)(e[+-]?[0-9]+)?%?$"


def as_text(cells: pl.Series) -> pl.Series:
    """Cells of any type as trimmed text, null where there is none."""
    if cells.dtype == pl.Datetime:
        return cells.cast(pl.String).str.replace(r"( 00:00:00)?\.0+$", "")
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.replace(r"\.0$", "")
    if cells.dtype in (pl.Duration, pl.Binary, pl.Object) or cells.dtype.is_nested():
        return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
    text = cells.cast(pl.String).str.strip_chars().str.strip_chars("\0").str.normalize("NFC")
    return text.replace("", None)


def is_whole(text: pl.Series) -> pl.Series:
    """Which texts are whole numbers that lose nothing as such, as 007 would."""
    return (text.cast(pl.Int64, strict=False).cast(pl.String) == text).fill_null(False)


def read_labels(cells: pl.Series) -> Categories:
    """Cells that only tell rows apart, as whole numbers or else as trimmed text."""
    if cells.dtype.is_integer():
        return distinct_cells(cells, "labels")
    cells = cells.cast(pl.String) if cells.dtype == pl.Categorical else cells
    distinct = cells.dtype.categories if isinstance(cells.dtype, pl.Enum) else cells.unique()
    text = as_text(distinct)
    levels = text.drop_nulls().unique(maintain_order=True)
    levels = levels if cells.dtype == pl.Enum else levels.sort()
    places = text.cast(pl.Enum(levels)).to_physical().cast(pl.Int64).fill_null(-1)
    codes = cells.replace_strict(distinct, places, default=-1, return_dtype=pl.Int64)
    values, whole = objects(levels.to_list()), is_whole(levels)
    values[whole.to_numpy()] = levels.filter(whole).cast(pl.Int64).to_list()
    return Categories(codes.to_numpy(), values, declared=cells.dtype == pl.Enum)


def level_text(levels: np.ndarray) -> pl.Series:
    """Levels of `read_labels` as text."""
    own = list(map(str, levels)) if levels.dtype == object else levels
    return pl.Series(own).cast(pl.String)


def whole_or_text(text: pl.Series) -> pl.Series:
    """Labels as whole numbers if all are, so that 1.0 is 1; otherwise as they are."""
    short = text.str.replace(r"[.,]00?$", "")
    return short.cast(pl.Int64) if is_whole(short.drop_nulls()).all() else text


@dataclass(frozen=True)
class Missing:
    """The caller's own spellings of a missing value, and whether the usual ones hold in text."""

    spellings: Sequence[str] = ()
    usual: bool = True

    def among(self, text: pl.Series, numbers: bool) -> pl.Series:
        """Which trimmed cells stand for no value, in a column of numbers or of words."""
        usual = _MISSING + _MISSING_NUMBER if numbers else _MISSING if self.usual else [""]
        found = text.str.to_lowercase().is_in(usual) | text.is_in(list(self.spellings))
        return found.fill_null(True)

    def labels(self, cells: pl.Series) -> Categories:
        """As `read_labels`, with no level in the rows that stand for no value."""
        own = read_labels(cells)
        kept = ~self.among(level_text(own.levels), numbers=False).to_numpy()
        return Categories(own.spread(np.where(kept, kept.cumsum() - 1, -1), -1), own.levels[kept])


def bare(text: pl.Series) -> pl.Series:
    """Cells without what surrounds a number: currency, other ways to write a minus, odd digits."""
    text = text.str.replace_many(_PLAIN).str.strip_chars().str.to_lowercase()
    text = text.str.replace(r"^\((.*)\)$", "-${1}").str.replace(r"^(.*[0-9])-$", "-${1}")
    text = text.str.replace(r" ?\p{Sc}$", "")
    text = text.str.replace(r"^([+-]?)\p{Sc} *", "${1}").str.replace(r" %$", "%")
    return text.replace({"true": "1", "false": "0"})


def unit_of(text: pl.Series) -> pl.Series:
    """The sign for a currency or for percent in each cell; empty if it has none."""
    return text.str.extract(r"(\p{Sc}|%)").fill_null("")


def _parse(text: pl.Series, mark: str) -> pl.Series:
    text = bare(text)
    digits = text.str.replace_all("[, '%]" if mark == "." else "[. '%]", "").str.replace(",", ".")
    divisor = 1 + 99 * text.str.ends_with("%").cast(pl.Int8)
    valid = text.str.contains(_pattern(mark)) | text.str.contains("^[+-]?inf(inity)?$")
    return (digits.cast(pl.Float64, strict=False) / divisor).set(~valid.fill_null(False), None)


def to_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Cells as float64, null where they are no number."""
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        return cells.cast(pl.Float64)
    text = plain = cells.cast(pl.String)
    if mark == ",":
        plain = text.str.replace(".", "x", literal=True).str.replace(",", ".", literal=True)
    values = plain.cast(pl.Float64, strict=False)
    if values.null_count() > text.null_count():  # only these few need the slow way
        at = (values.is_null() & text.is_not_null()).arg_true()
        values.scatter(at, _parse(text.gather(at), mark))
    return values


class NumberFormat(NamedTuple):
    """How a column writes its numbers, as inferred from a sample of its text."""

    is_numeric: bool
    mark: str | None = None  # the decimal mark, if some number can be read with only one
    doubtful: str | None = None  # a number that can be read with both, such as 1,234
    has_whole: bool = False  # whether some number has no mark at all
    unit: str = ""  # the most usual
    is_money: bool = False

    @classmethod
    def of(cls, cells: pl.Series, missing: Missing) -> "NumberFormat | None":
        """None if the cells hold no value."""
        cells = (as_text(cells) if cells.dtype == pl.Binary else cells.cast(pl.String)).drop_nulls()
        cells = cells.filter(~cells.is_in(["", "NA"]))  # so that a sparse column fills its sample
        even = cells.gather_every(1 + len(cells) // _SAMPLE)
        if not even.cast(pl.Float64, strict=False).has_nulls() and even.str.contains(_POINT).any():
            return cls(True, ".")
        even = as_text(even)
        even = even.filter(~missing.among(even, numbers=True))
        # Whole numbers tell nothing of a mark, and may be nearly all.
        telling = cells.filter(cells.cast(pl.Int64, strict=False).is_null())
        text = pl.concat([even, as_text(telling.head(_SAMPLE))])
        text = text.filter(~missing.among(text, numbers=True))
        if not len(text):
            return None
        plain, count = bare(text), len(even) or len(text)
        point, comma = (plain.str.contains(_pattern(mark)) for mark in MARKS)
        number, flagged = point | comma, plain.str.contains(_FLAGGED)
        # Doses such as "5 mg" look like flagged numbers, but come again and again.
        if number.any() or 2 * text[:count].n_unique() > count:
            number |= flagged
        kinds = text.filter(number).n_unique()
        is_numeric = 2 * number[:count].sum() >= count or 2 * kinds > text.n_unique() + 2
        is_numeric &= not text.str.contains("^[0-9]+-$").all()  # classes, such as 50- and 55-
        votes = [(point & ~comma).sum(), (comma & ~point).sum()]
        has_mark, units = plain.str.contains("[.,]"), unit_of(text.filter(point | comma))
        if 2 * (units == "%").sum() < len(units):  # then those few are the odd ones
            units = units.filter(units != "%")
        return cls(
            is_numeric,
            MARKS[votes[1] > votes[0]] if any(votes) else None,
            next(iter(text.filter(point & comma & has_mark)), None),
            (point & ~has_mark).any(),
            next(iter(units.filter(units != "").mode().sort()), ""),
            text.filter(number).str.contains(r"\p{Sc}|^\(").any(),
        )
