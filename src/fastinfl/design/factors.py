"""Reads ``absorb=`` and ``cluster=``: the factors that sort the rows and are no predictors."""

import re
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .builder import further_key
from .columns import Categories
from .containers import as_array, distinct_cells, is_series, stored_numbers
from .grouping import crossed
from .reading import names_rows, read_levels
from .source import CLUSTER, WAYS, Factor, absorbed_role
from .tables import common_index, find_table, is_dask, pandas_index

_MOST_NAMES = 20  # no model has more factors, so a longer list of text holds labels


class NamedColumn(NamedTuple):
    """A column of a table, with its name there."""

    name: str
    cells: Any


# Vectors of labels, or the names of columns. Several make an interaction.
Parts = tuple[Any, ...]


def _is_vector(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str | bytes | tuple)


def _holds_labels(items: Sequence[Any], n_rows: int | None, known: Container[str]) -> bool:
    """Whether a list has a label for each row, and not an entry for each factor."""
    if len(items) > _MOST_NAMES:
        items, n_rows = items[:_MOST_NAMES], _MOST_NAMES
    parts = [part for item in items for part in (item if isinstance(item, tuple) else [item])]
    if any(map(_is_vector, parts)):
        return False
    if len(items) == n_rows:
        return not all(part in known for part in parts)
    if all(isinstance(item, tuple) and len(item) == n_rows for item in items):
        return False
    return len(set(items)) < len(items) or not all(isinstance(part, str) for part in parts)


def column_names(given: Any) -> list[Any]:
    """None, one or several."""
    single = isinstance(given, str) or not isinstance(given, Iterable)
    return [] if given is None else [given] if single else list(given)


def _parts(item: Any, known: Container[str]) -> Parts:
    """Those of one factor, which may be an interaction: "a:b", "a^b" or a tuple."""
    if isinstance(item, str):
        return (item,) if item in known else tuple(map(str.strip, re.split("[:^]", item)))
    if isinstance(item, tuple) and item and not _holds_labels(item, None, known):
        return tuple(part for own in item for part in _parts(own, known))
    return (item,)


def _columns(given: Any, what: str) -> list[Any] | None:
    """The columns of a table or a matrix; None for anything else."""
    if is_dask(given):
        if given.ndim != 2:
            return None
        return list(given.T) if hasattr(given, "chunks") else [given[n] for n in given.columns]
    if table := find_table(given, what):
        return [NamedColumn(name, table.column(name)) for name in table.names]
    return list(given.T) if isinstance(given, np.ndarray) and given.ndim == 2 else None


def _requested(given: Any, what: str, n_rows: int | None, known: Container[str]) -> list[Parts]:
    """The parts of each factor in an argument. ``known`` are the names of any columns."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        items = [given] if given and _holds_labels(given, n_rows, known) else given
    else:
        items = [given]
    found: list[Parts] = []
    for item in items:
        if isinstance(item, str) and item not in known:  # "a + b", as fixest lists factors
            found += [_parts(own.strip(), known) for own in item.split("+")]
        elif isinstance(item, str) or (columns := _columns(item, what)) is None:
            found.append(_parts(item, known))
        else:
            found += [(own,) for own in columns]
    return found


def _identity(part: Any) -> Any:
    return part if isinstance(part, str) else id(part)


def _distinct(factors: Sequence[Parts]) -> list[Parts]:
    """A factor that is named twice counts once."""
    return list({tuple(map(_identity, parts)): parts for parts in factors}.values())


def read_roles(
    absorb: Any, cluster: Any, n_rows: int | None, known: Container[str] = (), bar: Sequence = ()
) -> dict[str, Parts]:
    """The factors after a formula's ``bar`` and in the arguments, by role in ``Block.further``."""
    cluster = None if cluster is None else _requested(cluster, "cluster", n_rows, known)
    absorb = [*bar, *_requested(absorb, "absorb", n_rows, known)]
    if cluster is not None and not cluster:
        raise InputError("cluster is empty. Pass a label for each row, or leave it out.")
    if len(ways := _distinct(cluster or ())) > len(WAYS):
        raise InputError(
            f"cluster has {len(ways)} factors, and errors can be clustered in two ways at most. "
            "Choose two, or for combinations of some pass a tuple in a list, or write 'a:b'."
        )
    roles = {absorbed_role(k): parts for k, parts in enumerate(_distinct(absorb))}
    return roles | dict(zip(WAYS, ways, strict=False))


def absorbs(roles: Collection[str]) -> bool:
    """Whether any factor is absorbed. Its effects then stand for the intercept."""
    return absorbed_role(0) in roles


def argument_of(role: str, absorb: str = "absorb") -> str:
    """The argument that gave the factor of a role."""
    return "cluster" if role in WAYS else absorb


def check_discrete(some: np.ndarray, count: int, n_rows: int, what: str) -> None:
    """Refuse a measurement: nearly each row has a level of its own, and ``some`` are fractions."""
    if some.dtype.kind not in "fO" or not names_rows(count, n_rows):
        return
    levels = some[:: -(-len(some) // 1000)].tolist()
    if broken := [level for level in levels if isinstance(level, float | Decimal) and level % 1]:
        raise InputError(
            f"{what} looks continuous: it has {count:,} different values in {n_rows:,} rows, "
            f"such as {broken[0]:.6g}. Make it a predictor, or cut it into classes first."
        )


def _whole_floats(values: np.ndarray | None) -> Categories | None:
    """Whole numbers with gaps are stored as floats. As integers they need no sort."""
    if values is None or values.dtype.kind != "f":
        return None
    present = values == values
    kept = values[present]
    if not len(kept) or float(np.abs(kept).max()) >= 2**53 or (kept != np.rint(kept)).any():
        return None
    cells, codes = distinct_cells(kept.astype(np.int64), "labels"), np.full(len(values), -1)
    codes[present] = cells.codes
    return Categories(codes, cells.levels)


def code_labels(labels: Any, what: str) -> Categories:
    """One vector of labels as int64 codes."""
    if not (is_series(labels) or (labels := as_array(labels)).ndim == 1):
        raise InputError(f"{what} must hold one label for each row.")
    cells = _whole_floats(stored_numbers(labels)) or read_levels(labels, what)
    return Categories(np.ascontiguousarray(cells.codes, np.int64), cells.levels, declared=True)


def _no_table(name: str, what: str) -> Any:
    raise InputError(
        f"fit has no table in which to look up {name!r} as a {what}. Pass the labels themselves, "
        f"such as data[{name!r}], or use fit_formula."
    )


def cells_of(part: Any, argument: str, lookup: Callable[[str, str], Any] = _no_table) -> Any:
    """The labels that one part of a factor holds or names."""
    if isinstance(part, str):
        return lookup(part, f"column for {argument}")
    return part.cells if isinstance(part, NamedColumn) else part


def name_of(part: Any) -> str:
    """The name of a column or a series; empty if it has none."""
    name = part if isinstance(part, str) else getattr(part, "name", None)
    return "" if name is None or (hasattr(part, "chunks") and is_dask(part)) else str(name)


class Factors(NamedTuple):
    """The factors of a model: as blocks need them, as results name them, and as messages do."""

    columns: dict[str, Categories]  # by key
    by_role: dict[str, Factor]
    titles: dict[str, str]  # by key

    @classmethod
    def of(cls, roles: Mapping[str, Parts], columns: Mapping[str, Any]) -> "Factors":
        """From what was asked for in each role, and typed columns that hold its coded labels."""
        found = cls({}, {}, {})
        for k, (role, parts) in enumerate(roles.items(), 1):
            own, stand_in, rivals = list(map(name_of, parts)), f"factor{k}", list(found.by_role)
            if role in WAYS:  # it may share its name with an absorbed factor, but not with a way
                k, rivals = WAYS.index(role) + 1, [way for way in WAYS if way in rivals]
                stand_in = f"way{k}" if set(WAYS) <= set(roles) else CLUSTER
            name, key = ":".join(own) if all(own) else stand_in, further_key(role)
            if any(found.by_role[rival].name == name for rival in rivals):
                name = f"{name} ({k})"
            title = "The cluster label" if role in WAYS else "The label of the factor"
            found.titles[key] = title if role in WAYS and name == CLUSTER else f"{title} {name!r}"
            found.columns[key] = columns[key]
            found.by_role[role] = Factor(name, columns[key].levels)
        return found


def code_factors(
    roles: Mapping[str, Parts],
    shapes: Mapping[str, tuple[int, Any]],
    lookup: Callable[[str, str], Any] = _no_table,
    purpose: str = "absorb",
) -> Factors:
    """Code each vector once. ``shapes`` are the lengths and indexes that it must agree with."""
    coded: dict[Any, Categories] = {}
    shapes = dict(shapes)

    def code(part: Any, argument: str) -> Categories:
        key = _identity(part)
        if key not in coded:
            cells = cells_of(part, argument, lookup)
            cells = cells.compute() if is_dask(cells) else cells
            what = f"{argument} ({name!r})" if (name := name_of(part)) else argument
            own = coded[key] = code_labels(cells, what)
            shapes[f"{what} again" if what in shapes else what] = len(own), pandas_index(cells)
            common_index(shapes)
            check_discrete(own.levels, len(own.levels), int((own.codes >= 0).sum()), what)
        return coded[key]

    cells = {
        further_key(role): crossed([code(part, argument_of(role, purpose)) for part in parts])
        for role, parts in roles.items()
    }
    return Factors.of(roles, cells)
