"""The one kind of table that every result is."""

import html
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import text
from .errors import InputError, check_choice, check_count, require
from .markup import write_table

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

# An array, or a function that gives one on first use.
Column = Any
_SHOWN_COLUMNS, _SHOWN_ENTRIES = 7, 20  # what fits a terminal
_KEYS = ("group", "row", "rows")  # the columns that say what an entry is of


class _UnknownColumn(InputError, KeyError):
    __str__ = InputError.__str__


def polars_series(name: str, values: np.ndarray) -> "pl.Series":
    """Convert a column, turning Python objects of mixed or foreign types into text."""
    polars = require("polars", "files")
    if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] in ("s", "m", "h"):
        values = values.astype(f"{values.dtype.kind}8[ms]")
    if values.dtype != object:
        return polars.Series(name, values)
    items = [None if isinstance(v, float) and v != v else v for v in values.tolist()]
    kinds = set(map(type, items)) - {type(None)}
    huge = kinds == {int} and any(abs(item or 0) >= 2**63 for item in items)
    if huge or len(kinds) != 1 or not kinds <= {str, int, float, bool}:
        items = [None if item is None else str(item) for item in items]
        return polars.Series(name, items, dtype=polars.String)
    return polars.Series(name, items)


class WordColumn(NamedTuple):
    """A column of a few words. Data frames take it faster as codes than as Python objects."""

    codes: Any
    words: np.ndarray
    spell: Callable[[Any], Any]

    def __call__(self) -> Any:
        return self.spell(self.codes)

    def for_pandas(self, pandas: Any) -> Any:
        return pandas.Series(self.words).array.take(self.codes)

    def for_polars(self, name: str) -> "pl.Series":
        words = polars_series(name, self.words)
        if self.codes.any():
            return words.gather(self.codes)
        return words.new_from_index(0, len(self.codes))


def _copies_on_write(pandas: Any) -> bool:
    return int(pandas.__version__.split(".")[0]) >= 3


class TableLayout(NamedTuple):
    """How a table is presented."""

    title: str
    parts: Mapping[str, Sequence[str]]  # the names of the columns within each matrix
    shown: Sequence[str]  # the columns of a short view


class Table:
    """Named columns of equal length: ``table[name]`` is a NumPy array.

    Functions of the package return tables; there is no need to build one.

    Attributes
    ----------
    columns : list of str
        The names of the columns.
    labels : numpy.ndarray
        The label of each entry's row or rows; their positions if the data had no labels.

    Examples
    --------
    >>> import fastinfl as fi
    >>> rows = fi.influence(fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9]), ["leverage"])
    >>> len(rows), rows.columns
    (6, ['leverage', 'status'])
    >>> rows.to_pandas().shape
    (6, 2)
    """

    def __init__(
        self,
        columns: Mapping[str, Column],
        length: int,
        *,
        title: str,
        labels: Column = None,
        parts: Mapping[str, Sequence[str]] | None = None,
        shown: Sequence[str] = (),
    ) -> None:
        self._columns = dict(columns)
        self._length = length
        self._labels = labels
        self._layout = TableLayout(title, dict(parts or {}), shown)
        # Data frames share the memory of columns that nobody else can write to.
        self._given_out: set[str] = set()
        self._shared: dict[str, str] = {}  # with which library: one cannot see the other's use
        self._pandas: dict[str, Any] = {}  # pandas copies on writing while these refer to it too

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    @property
    def labels(self) -> np.ndarray:
        """The label of each entry's row or rows."""
        labels = self._given_labels()
        return self._positions() if labels is None else np.asarray(labels)

    def _given_labels(self) -> Any:
        if callable(self._labels):
            self._labels = self._labels()
        return self._labels

    def _positions(self) -> np.ndarray:
        for name in ("row", "rows"):
            if name in self:
                return self[name]
        return np.arange(len(self))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def _column(self, name: str) -> Any:
        column = self._columns[name]
        if callable(column):
            column = self._columns[name] = column()
        return column

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            name = check_choice("column", name, self._columns)
        except InputError as error:
            raise _UnknownColumn(str(error)) from None
        if name in self._shared:
            self._check_copy(self._width([name]))
            del self._shared[name]
            self._columns[name] = self._columns[name].copy(order="K")
            self._pandas.pop(name, None)
        self._given_out.add(name)
        return self._column(name)

    def _width(self, names: Iterable[str]) -> int:
        """The numbers that an entry has in some of the columns."""
        return sum(len(self._layout.parts.get(name, [name])) for name in names)

    def _check_copy(self, columns: float) -> None:
        """A table that can be large refuses to hold further columns that do not fit in memory."""

    def _computed(self, columns: dict[str, Any]) -> dict[str, Any]:
        """With any lazy ones in memory. They share one pass, whose parts are held beside them."""
        lazy = {k: v for k, v in columns.items() if not isinstance(v, np.ndarray | WordColumn)}
        self._check_copy(2 * sum(values.size for values in lazy.values()) / max(len(self), 1))
        return columns | (require("dask", "dask").compute(lazy)[0] if lazy else {})

    def _for_frame(self, library: str | None) -> dict[str, Any]:
        """Every column in memory, and safe for a library's data frame to keep; None shares none."""
        columns: dict[str, Any] = {}
        copied = []
        for name, column in self._columns.items():
            coded = isinstance(column, WordColumn) and isinstance(column.codes, np.ndarray)
            values = columns[name] = column if coded else self._column(name)
            if not isinstance(values, np.ndarray):
                continue
            private = values.dtype == float and name not in {*self._given_out, "group"}
            if not (library and private and self._shared.setdefault(name, library) == library):
                copied.append(name)
        self._check_copy(self._width(copied))
        return self._computed(columns | {name: columns[name].copy(order="K") for name in copied})

    def _flat(self, name: str, values: Any) -> dict[str, Any]:
        """A column, or a matrix spread over columns named ``matrix_part``."""
        if isinstance(values, WordColumn) or values.ndim == 1:
            return {name: values}
        parts = self._layout.parts.get(name) or [str(j + 1) for j in range(values.shape[1])]
        return {f"{name}_{part}": values[:, j] for j, part in enumerate(parts)}

    def _label_columns(self) -> dict[str, np.ndarray]:
        if self._given_labels() is None or "group" in self:
            return {}
        labels = self.labels
        if labels.ndim == 1:
            return {"label": labels.copy()}
        return {f"label_{j + 1}": labels[:, j].copy() for j in range(labels.shape[1])}

    def to_pandas(self) -> "pd.DataFrame":
        """Convert to a pandas data frame.

        Row labels become the index, and the labels of subsets the columns ``label_1``, ....
        A matrix becomes one column for each of its own, such as ``dfbetas_Intercept``.
        """
        pandas = require("pandas", "formula")
        frames = []
        for name, values in self._for_frame("pandas" if _copies_on_write(pandas) else None).items():
            own = values.for_pandas(pandas) if isinstance(values, WordColumn) else values
            frame = pandas.DataFrame(self._flat(name, own), copy=False)
            shared = self._shared.get(name) == "pandas"
            frames.append(self._pandas.setdefault(name, frame) if shared else frame)
        labels = self._given_labels()
        if labels is not None and labels.ndim > 1:
            return pandas.concat([pandas.DataFrame(self._label_columns()), *frames], axis=1)
        whole = pandas.concat(frames, axis=1)
        return whole if labels is None else whole.set_axis(labels.copy())

    def to_polars(self) -> "pl.DataFrame":
        """Convert to a Polars data frame, with any labels first and matrices as in pandas."""
        columns = self._label_columns()
        for name, values in self._for_frame("polars").items():
            columns |= self._flat(name, values)
        return require("polars", "files").DataFrame(
            [
                values.for_polars(name)
                if isinstance(values, WordColumn)
                else polars_series(name, values)
                for name, values in columns.items()
            ]
        )

    def _cells(self, columns: Sequence[str] | None, top: int | None) -> tuple[list[list[str]], int]:
        """The cells of a table for a paper, and how many of its columns are labels."""
        at = slice(None if top is None else check_count("top", top))
        keys = [name for name in _KEYS if name in self][:1]
        wanted = [columns] if isinstance(columns, str) else self if columns is None else columns
        wanted = [check_choice("column", name, self) for name in wanted]
        whole = self._computed({name: self._column(name)[at] for name in (*keys, *wanted)})
        labels = {name: values[at] for name, values in self._label_columns().items()}
        labels = labels or {name: whole[name] for name in keys} or {"row": self._positions()[at]}
        shown: dict[str, Any] = {}
        for name in (name for name in wanted if name not in labels):
            shown |= self._flat(name, whole[name])
        lines = [[text.in_full(label) for label in values] for values in labels.values()]
        lines += [["" if v != v else text.cell(v) for v in values] for values in shown.values()]
        head = [text.in_full(name) for name in (*labels, *shown)]
        return [head, *map(list, zip(*lines, strict=True))], len(labels)

    def to_latex(self, columns: Sequence[str] | None = None, *, top: int | None = None) -> str:
        r"""Give the table in LaTeX, for the package booktabs. Labels and names are escaped.

        Parameters
        ----------
        columns : sequence of str, optional
            Those to show beside the labels; by default all. Numbers get four digits.
        top : int, optional
            How many of the first entries to show; by default all.

        Examples
        --------
        >>> import fastinfl as fi
        >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
        >>> firms = fi.leave_out(fit, "x1", ["a", "a", "b", "b", "R&D", "R&D"])
        >>> print(firms.to_latex(["coef", "p_value"], top=1))
        \begin{tabular}{lrr}
        \toprule
        group & coef & p\_value \\
        \midrule
        a & $2$ & $0.1229$ \\
        \bottomrule
        \end{tabular}
        <BLANKLINE>
        """
        return write_table("latex", *self._cells(columns, top))

    def to_markdown(self, columns: Sequence[str] | None = None, *, top: int | None = None) -> str:
        """Give the table in Markdown. Labels and names are escaped.

        Parameters
        ----------
        columns, top
            As in `to_latex`.

        Examples
        --------
        >>> import fastinfl as fi
        >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
        >>> print(fi.screen(fit).to_markdown(["cooks_d"], top=1))
        | row | cooks_d |
        | :-- | --: |
        | 5 | 1.389 |
        <BLANKLINE>
        """
        return write_table("markdown", *self._cells(columns, top))

    def _summary(self) -> str:
        return f"{self._layout.title}: {len(self):,} {'entry' if len(self) == 1 else 'entries'}"

    def _previewed(self) -> Any:
        """The entries that a short view is of, in its order."""
        return range(len(self))

    def _preview(self) -> tuple[list[list[str]], str]:
        """The cells of a short view, and a line that names the columns it leaves out."""
        names = [name for name in self if name not in _KEYS]
        if len(names) > _SHOWN_COLUMNS:
            names = ([name for name in self._layout.shown if name in self] or names)[
                :_SHOWN_COLUMNS
            ]
        if not all(isinstance(self._column(name), np.ndarray) for name in names):
            return [], "Lazy columns: " + ", ".join(self)
        n = len(at := self._previewed())
        if not n and len(self):
            return [], "Columns: " + ", ".join(self)
        at = np.array(at, int) if n <= _SHOWN_ENTRIES else np.r_[at[:5], at[-5:]]
        given = self._given_labels()
        # Labels that are numbers must not pass for positions.
        numbered = given is not None and given.dtype.kind in "iu" and "group" not in self
        names = [name for name in ("row", "rows") if numbered and name in self] + names
        labels = self._positions()[at] if given is None else np.asarray(given[at])
        cells = [["label" if numbered else "", *names]]
        for label, i in zip(labels, at, strict=True):
            cells.append([text.label(label), *(text.cell(self._column(name)[i]) for name in names)])
        if n > _SHOWN_ENTRIES:
            cells.insert(6, ["..."] * len(cells[0]))
        others = [name for name in self if name not in (*names, *_KEYS)]
        more = text.and_more(len(others), 6) + " in .columns" if len(others) > 6 else ""
        return cells, "Also: " + ", ".join(others[:6]) + more if others else ""

    def __repr__(self) -> str:
        cells, footer = self._preview()
        return f"{self._summary()}\n{write_table('text', cells)}{footer}".rstrip()

    def _repr_html_(self) -> str:
        cells, footer = self._preview()
        head, foot = html.escape(self._summary()), html.escape(footer)
        return f"<div><p>{head}</p>{write_table('html', cells)}<p>{foot}</p></div>"


def layout_of(table: Table) -> TableLayout:
    """A table's layout, for the package's own use."""
    return table._layout  # noqa: SLF001 (a function, so that it is no part of the public class)
