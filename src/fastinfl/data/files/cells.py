"""What the text of a cell means: a number in some spelling, a word, or nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

MARKS = (".", ",")
# In any column, whatever the letter case:
_MISSING = [
    "", ".", "?", "na", "n/a", "n.a.", "nan", "null", "<na>", "\\n", "#n/a", "#na", "#null!",
    "#div/0!", "#value!", "#ref!", "#num!", "#name?",
]  # fmt: skip
# Among words these may well be categories.
_MISSING_NUMBER = ["-", "--", "–", "—", "..", "none", "nil", "missing", "-nan", "(null)"]
# Not Unicode's NFKC, which would turn the footnote in 12¹ into a digit.
_PLAIN = dict(
    zip("０１２３４５６７８９．，－＋−’\xa0\u202f\u2009", "0123456789.,-+-'   ", strict=True)
)


def _spelling(mark: str) -> str:
    gap = "[, ']" if mark == "." else "[. ']"
    grouped = f"[1-9][0-9]{{0,2}}({gap}[0-9]{{3}})+|[1-9][0-9]?({gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    return f"^[+-]?(([0-9]+|{grouped})([{mark}][0-9]*)?|[{mark}][0-9]+)(e[+-]?[0-9]+)?%?$"


def as_text(cells: pl.Series) -> pl.Series:
    """Cells of any type as trimmed text, null where there is none."""
    if isinstance(cells.dtype, pl.BaseExtension):
        cells = cells.ext.storage()
    if cells.dtype == pl.Datetime:
        return cells.cast(pl.String).str.replace(r"( 00:00:00)?\.0+$", "")
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.replace(r"\.0$", "")
    if cells.dtype in (pl.Duration, pl.Binary, pl.Object) or cells.dtype.is_nested():
        return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
    text = cells.cast(pl.String).str.strip_chars().str.strip_chars("\0").str.normalize("NFC")
    return text.replace("", None)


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


def bare(text: pl.Series) -> pl.Series:
    """Cells without what surrounds a number: currency, brackets for a minus, odd digits."""
    text = text.str.replace_many(_PLAIN).str.strip_chars().str.to_lowercase()
    text = text.str.replace(r"^\((.*)\)$", "-${1}").str.replace(r" ?\p{Sc}$", "")
    text = text.str.replace(r"^([+-]?)\p{Sc} ?", "${1}").str.replace(r" %$", "%")
    return text.replace({"true": "1", "false": "0"})


def is_number(text: pl.Series, mark: str) -> pl.Series:
    """Which bare cells are numbers with this decimal mark."""
    return text.str.contains(_spelling(mark))


def _parse(text: pl.Series, mark: str) -> pl.Series:
    text = bare(text)
    digits = text.str.replace_all("[, '%]" if mark == "." else "[. '%]", "").str.replace(",", ".")
    values = digits.cast(pl.Float64, strict=False) / (
        1 + 99 * text.str.ends_with("%").cast(pl.Int8)
    )
    valid = is_number(text, mark) | text.str.contains("^[+-]?inf(inity)?$")
    return values.zip_with(valid.fill_null(False), pl.Series([None], dtype=pl.Float64))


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
