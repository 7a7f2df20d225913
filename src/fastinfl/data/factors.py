"""Reads ``absorb=`` and ``cluster=``: the factors that sort the rows and are no predictors."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .builder import further_key
from .columns import Categories
from .containers import as_array, distinct_cells, stored_numbers
from .grouping import crossed
from .reading import names_rows
from .source import CLUSTER, Factor, absorbed_role
from .tables import UserTable, common_index, find_table, is_dask, is_series, pandas_index

_MOST_NAMES = 20  # a longer list of text holds labels


class Named(NamedTuple):
    """A column of a table, with its name there."""

    name: str
    cells: Any


# Vectors of labels, or the names of columns. Several make an interaction.
Parts = tuple[Any, ...]


def _is_vector(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str | bytes | tuple)


def _holds_labels(items: Sequence[Any], n_rows: int | None, known: Collection[str]) -> bool:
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


def _parts(item: Any, known: Collection[str]) -> Parts:
    if isinstance(item, str):
        return (item,) if item in known else tuple(map(str.strip, re.split("[:^]", item)))
    if isinstance(item, tuple) and item and not _holds_labels(item, None, known):
        return tuple(part for own in item for part in _parts(own, known))
    return (item,)


def _columns(given: Any, what: str) -> list[Any] | None:
    """The columns of a table or a matrix; None for anything else."""
    if is_dask(given):
        return None if given.ndim == 1 else [given] * given.shape[1]
    if table := find_table(given, what):
        return [Named(name, table.column(name)) for name in table.names]
    return list(given.T) if isinstance(given, np.ndarray) and given.ndim == 2 else None


def requested(given: Any, what: str, n_rows: int | None, known: Collection[str]) -> list[Parts]:
    """The parts of each factor in an argument. ``known`` are the names of any columns."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        items = [given] if given and _holds_labels(given, n_rows, known) else given
    else:
        items = [given]
    found: list[Parts] = []
    for item in items:
        columns = None if isinstance(item, str) else _columns(item, what)
        found += [_parts(item, known)] if columns is None else [(own,) for own in columns]
    return found


def by_role(absorb: Sequence[Parts], cluster: Sequence[Parts]) -> dict[str, Parts]:
    """Give each factor its role in ``Block.further``."""
    if len(cluster) > 1:
        raise InputError(
            f"cluster has {len(cluster)} factors, and errors can be clustered in one way only. "
            "Choose one, or for their combinations pass a tuple in a list, or write 'a:b'."
        )
    roles = {absorbed_role(k): parts for k, parts in enumerate(absorb)}
    return roles | ({CLUSTER: cluster[0]} if cluster else {})


def absorbs(roles: Collection[str]) -> bool:
    """Whether any factor is absorbed. Its effects then stand for the intercept."""
    return absorbed_role(0) in roles


def argument_of(role: str) -> str:
    """The argument that asks for the factor of a role."""
    return "cluster" if role == CLUSTER else "absorb"


def title_of(role: str, name: str) -> str:
    """What messages call the labels of a factor."""
    if role != CLUSTER:
        return f"The label of the absorbed factor {name!r}"
    return "The cluster label" + (f" {name!r}" if name != CLUSTER else "")


def check_discrete(levels: np.ndarray, n_rows: int, what: str) -> None:
    """Refuse a measurement, which would give nearly each row a level of its own."""
    if levels.dtype.kind not in "fO" or not names_rows(len(levels), n_rows):
        return
    some = levels[:: -(-len(levels) // 1000)].tolist()
    if broken := [level for level in some if isinstance(level, float) and level % 1]:
        raise InputError(
            f"{what} looks continuous: it has {len(levels):,} different values in {n_rows:,} rows, "
            f"such as {broken[0]:.6g}. Make it a predictor, or cut it into classes first."
        )


def _whole_floats(values: np.ndarray) -> Categories | None:
    """Whole numbers with gaps are stored as floats. As integers they need no sort."""
    present = values == values
    kept = values[present]
    if not len(kept) or np.abs(kept).max() >= 2**53 or (kept != np.rint(kept)).any():
        return None
    cells, codes = distinct_cells(kept.astype(np.int64), "labels"), np.full(len(values), -1)
    codes[present] = cells.codes
    return Categories(codes, cells.levels)


def code_labels(labels: Any, what: str) -> Categories:
    """One vector of labels as int64 codes."""
    if isinstance(labels, Categories):
        cells = labels
    else:
        if not (is_series(labels) or (labels := as_array(labels)).ndim == 1):
            raise InputError(f"{what} must hold one label for each row.")
        values = stored_numbers(labels)
        floats = values is not None and values.dtype.kind == "f"
        cells = (floats and _whole_floats(values)) or distinct_cells(labels, what)  # type: ignore[arg-type]
    return Categories(np.ascontiguousarray(cells.codes, np.int64), cells.levels, declared=True)


def _no_table(name: str, what: str) -> Any:
    raise InputError(
        f"{what} names a column, {name!r}, and fit has no table to look it up in. Pass the labels "
        f"themselves, such as data[{name!r}], or use fit_formula."
    )


def name_of(part: Any) -> str:
    """The name of a column or a series; empty if it has none."""
    name = part if isinstance(part, str) else getattr(part, "name", None)
    return "" if name is None or (hasattr(part, "chunks") and is_dask(part)) else str(name)


def factor_names(roles: Mapping[str, Parts]) -> dict[str, str]:
    """What results call the factor of each role."""
    names: dict[str, str] = {}
    for k, (role, parts) in enumerate(roles.items(), 1):
        own, stand_in = list(map(name_of, parts)), CLUSTER if role == CLUSTER else f"factor{k}"
        name = ":".join(own) if all(own) else stand_in
        names[role] = f"{name} ({k})" if role != CLUSTER and name in names.values() else name
    return names


class Factors(NamedTuple):
    """The factors of a model: as blocks need them, as results name them, and as messages do."""

    columns: dict[str, Categories]  # by key
    by_role: dict[str, Factor]
    titles: dict[str, str]  # by key


def code_factors(
    roles: Mapping[str, Parts],
    shapes: Mapping[str, tuple[int, Any]],
    lookup: Callable[[str, str], Any] = _no_table,
) -> Factors:
    """Code each vector once. ``shapes`` are the lengths and indexes that it must agree with."""
    coded: dict[Any, Categories] = {}
    shapes = dict(shapes)

    def code(part: Any, argument: str) -> Categories:
        key = part if isinstance(part, str) else id(part)
        if key not in coded:
            cells = lookup(part, argument) if isinstance(part, str) else part
            cells = cells.cells if isinstance(cells, Named) else cells
            what = f"{argument} ({name!r})" if (name := name_of(part)) else argument
            own = coded[key] = code_labels(cells, what)
            shapes[what + " again" * (what in shapes)] = len(own), pandas_index(cells)
            common_index(shapes)
            check_discrete(own.levels, len(own), what)
        return coded[key]

    found = Factors({}, {}, {})
    for role, name in factor_names(roles).items():
        cells = crossed([code(part, argument_of(role)) for part in roles[role]])
        key = further_key(role)
        found.columns[key], found.titles[key] = cells, title_of(role, name)
        found.by_role[role] = Factor(name, cells.levels)
    return found


def read_roles(absorb: Any, cluster: Any, n_rows: int, table: UserTable | None) -> dict[str, Parts]:
    """The parts of each factor that the two arguments ask for."""
    known = [*table.names, *table.index_names] if table else []
    clusters = requested(cluster, "cluster", n_rows, known)
    if cluster is not None and not clusters:
        raise InputError("cluster is empty. Pass a label for each row, or leave it out.")
    return by_role(requested(absorb, "absorb", n_rows, known), clusters)
