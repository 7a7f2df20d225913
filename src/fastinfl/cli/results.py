"""What a command found, and its forms: text, CSV, JSON and HTML."""

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import text
from ..design.grouping import find_labels
from ..errors import InputError, require
from ..fitting.fit import Fit, model_of
from ..markup import write_table
from ..reporting import page
from ..reporting.sections import Section, describe
from ..saving import csv_bytes
from ..table import Table, layout_of

_OF_THE_FIT = ["n", "rank", "sigma", "r_squared", "family", "link", "deviance", "dispersion"]
_OF_THE_FIT += ["theta", "absorbed", "variances", "first_stage_f"]


def _parts(name: str) -> list[str]:
    return list(filter(None, map(str.strip, name.split(","))))


class Naming:
    """Makes a fit's results count from 1, and finds the rows that options name."""

    def __init__(self, fit: Fit) -> None:
        source = self._source = model_of(fit).source
        self._n_rows = model_of(fit).n_rows
        self.labelled = source.label_name is not None
        for rows in (source, model_of(fit).spec.source):  # refits start from the second
            rows.first_row = 1
            rows.label_name = rows.label_name or "counted from 1, below the header"
        self.sentence = f"Rows are {source.label_name}."

    def _by_label(self, names: Sequence[str], flag: str) -> list[int]:
        """Commas separate labels, unless a label has them in it."""
        wanted = [*names, *(part for name in names for part in _parts(name))]
        found = dict(zip(wanted, find_labels(self._source, wanted), strict=True))
        labels = [part for name in names for part in ([name] if found[name] else _parts(name))]
        if absent := [label for label in labels if not found[label]]:
            raise InputError(f"{flag}: no row has the label {absent[0]!r}. {self.sentence}")
        return [row for label in labels for row in found[label]]

    def positions(self, names: Sequence[str] | None, flag: str) -> list[int]:
        """The positions of rows given by label, or as numbers and ranges such as 3-7."""
        if names and self.labelled:
            return self._by_label(names, flag)
        rows: list[int] = []
        for name in _parts(",".join(names or ())):
            span = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", name)
            if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]) <= self._n_rows:
                raise InputError(
                    f"{flag}: {name!r} is no row. Count from 1 to {self._n_rows:,}, "
                    "or pass --id to use labels."
                )
            rows += range(int(span[1]) - 1, int(span[2] or span[1]))
        return rows


@dataclass
class Result:
    """Tables for programs, and for people either sentences and sections or whole texts."""

    title: str
    tables: list[Table]
    facts: dict[str, Any]
    sentences: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    pictures: list[page.Picture] = field(default_factory=list)
    text: str | None = None
    html: Callable[[], str] | None = None


def section_of(table: Table, title: str, head: str, names: Sequence[str]) -> Section:
    """Some columns of a table beside its labels. ``status`` shows only if it has news."""
    names = list(dict.fromkeys(names))
    if "status" in names and (table["status"] == "ok").all():
        names.remove("status")
    rows = zip(table.labels, *(table[name] for name in names), strict=True)
    cells = [[text.label(label), *map(text.cell, values)] for label, *values in rows]
    return Section(title, [[head, *names], *cells], 1)


def subset_of(table: Table, entries: Any = slice(None), **extra: Any) -> Table:
    """Some entries of a table, after any further columns. One value will do for a whole column."""
    labels, layout = table.labels[entries], layout_of(table)
    columns = {name: np.broadcast_to(values, len(labels)) for name, values in extra.items()}
    columns |= {name: table[name][entries] for name in table}
    return Table(columns, len(labels), title=layout.title, labels=labels, parts=layout.parts)


def _for_programs(table: Table, naming: Naming) -> Table:
    """Rows counted from 1, and then their labels if they have any."""
    columns = {name: table[name] for name in table}
    for name, label in (("row", "label"), ("rows", "labels")):
        if name in columns:
            named = {label: table.labels} if naming.labelled else {}
            columns = {name: columns.pop(name) + 1} | named | columns
    return Table(columns, len(table), title="", parts=layout_of(table).parts)


def as_csv(result: Result, naming: Naming, separator: str) -> bytes:
    """One line for each entry. Smaller subsets leave their last cells empty."""
    frames = [_for_programs(table, naming).to_polars() for table in result.tables]
    # Among subsets, the widest sets the order of the columns.
    order = (
        max(frames, key=lambda f: f.width) if "rows" in result.tables[0] else frames[0]
    ).clear()
    whole = require("polars", "files").concat([order, *frames], how="diagonal_relaxed")
    return csv_bytes(
        whole.rename(lambda name: re.sub("^labels_", "label_", name)), separator=separator
    )


def _plain(value: Any) -> Any:
    """A value that strict JSON can hold: NaN becomes null, and infinity text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def records(table: Table, naming: Naming) -> list[dict[str, Any]]:
    """One object for each entry, with a matrix's row by the names of its columns."""
    table = _for_programs(table, naming)
    columns = {name: table[name].tolist() for name in table}
    for name, parts in layout_of(table).parts.items():
        if name in columns:
            columns[name] = [dict(zip(parts, row, strict=True)) for row in columns[name]]
    return [dict(zip(columns, entry, strict=True)) for entry in zip(*columns.values(), strict=True)]


def as_json(result: Result, fit: Fit, naming: Naming, notes: Sequence[str]) -> bytes:
    """The fit, the command's facts, its entries, and the notes that went to stderr."""
    model, about = model_of(fit), {name: getattr(fit, name) for name in _OF_THE_FIT}
    for name in ("coef", "stderr", "p_values"):
        about[name] = dict(zip(fit.names, getattr(fit, name), strict=True))
    about = {"response": model.source.response, **about, "vcov": model.variance.name}
    about["left_out"] = {status.name.lower(): count for status, count in model.unused.items()}
    entries = [record for table in result.tables for record in records(table, naming)]
    whole = {"fit": about, "rows_are": model.source.label_name, **result.facts}
    whole |= {"results": entries, "notes": notes}
    return (json.dumps(_plain(whole), indent=2, allow_nan=False) + "\n").encode()


def as_text(result: Result, fit: Fit, naming: Naming) -> str:
    """For a terminal."""
    if result.text is not None:
        return result.text + "\n"
    headline, *more = describe(model_of(fit))
    lines = text.wrap(" ".join([headline + ".", *more, naming.sentence]))
    for section in result.sections:
        lines += ["", *section.lines()]
    for sentence in result.sentences:
        lines += ["", *text.wrap(sentence)]
    return "\n".join(lines) + "\n"


def as_markup(result: Result, naming: Naming, kind: str) -> str:
    """The tables that a terminal shows, in LaTeX or Markdown; if there are none, the entries."""
    tables = [write_table(kind, section.cells, section.left) for section in result.sections]
    entries = (getattr(_for_programs(table, naming), f"to_{kind}")() for table in result.tables)
    return "\n".join(tables or entries)


def as_html(result: Result, fit: Fit, naming: Naming) -> bytes:
    """One self-contained page."""
    if result.html:
        return result.html().encode()
    body = page.body(result.sentences, [*describe(model_of(fit)), naming.sentence], result.sections)
    return page.document(result.title, body, result.pictures).encode()
