"""Parquet files, with their index, their levels, and any columns that their folders' names hold."""

import base64
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from .arrow import may_panic, to_series
from .levels import merge_orders
from .reader import Batch, Reader

# Polars is the faster, but holds a row group whole and reads the index anew for each slice.
# Beyond these limits pyarrow takes over, which holds a few pages.
_LARGE_GROUP, _MANY_GROUPS = 2**27, 2000
_SLICE_CELLS, _BATCH_CELLS = 2**23, 2**20
_MOST_LEVELS = 2**16  # more than any model takes, so their order cannot matter
# Other programs keep these names when they copy a file, but not its metadata.
_UNNAMED_INDEX = re.compile(r"__index_level_[0-9]+__|__null_dask_index__")
_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, pa.ArrowException)


def _folder_keys(folders: Sequence[str]) -> dict[str, str | None]:
    """The names and values in folders such as ``year=2024``."""
    keys: dict[str, str | None] = {}
    for folder in (folder for folder in folders if "=" in folder):
        import pyarrow.dataset as ds  # slow to import

        name = unquote(folder.partition("=")[0])
        hive = ds.HivePartitioning(pa.schema([(name, pa.string())]))
        keys |= ds.get_partition_keys(hive.parse(f"{folder}/file"))
    return keys


def _categorical(about: pq.FileMetaData, pandas: dict[str, Any]) -> dict[str, bool]:
    """The columns that were written as categories, and whether as ordered ones.

    Only those of text are read back as such, so the writer's own description must tell.
    """
    written = (about.metadata or {}).get(b"ARROW:schema")
    fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written))) if written else []
    found = {
        field.name: field.type.ordered for field in fields if pa.types.is_dictionary(field.type)
    }
    for column in pandas.get("columns", []):
        if column.get("pandas_type") == "categorical":
            ordered = (column.get("metadata") or {}).get("ordered")
            found[column.get("field_name", column.get("name"))] = bool(ordered)
    return found


def _key_type(values: Sequence[str | None]) -> pl.DataType:
    """Numbers or dates if every folder is written like one, so that 007 stays a name."""
    text = pl.Series(values, dtype=pl.String).drop_nulls()
    if text.str.contains(r"^-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?(e[+-][0-9]+)?$").all():
        return pl.Float64() if text.str.contains("[.e]").any() else pl.Int64()
    # As text, dates are judged as in any other column.
    dated = text.str.contains("^[0-9]{4}-[0-9]{2}-[0-9]{2}").all()
    if dated and not text.str.to_date("%Y-%m-%d", strict=False).has_nulls():
        return pl.Date()
    return pl.String() if dated else pl.Categorical()


class Parquet(Reader):
    """One file. ``folders`` are those below the root of its data set, such as ``year=2024``."""

    typed = True
    _unit = "row"

    def __init__(self, path: Path, folders: Sequence[str]) -> None:
        super().__init__(path)
        try:
            about = pq.read_metadata(path)
            schema = about.schema.to_arrow_schema()
            pandas = schema.pandas_metadata or {}
            keys, categorical = _folder_keys(folders), _categorical(about, pandas)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise self._damaged(error) from error
        stored = schema.names
        self.group_sizes = [about.row_group(i).num_rows for i in range(about.num_row_groups)]
        self._odd = any(map(may_panic, schema.types))
        keys = {key: value for key, value in keys.items() if key not in stored}
        self._name_columns([*stored, *keys])
        self._fields = dict(zip(self.names, schema, strict=False))
        self.folder_keys = dict(zip(self.names[len(stored) :], keys.values(), strict=True))
        own = dict(zip([*stored, *keys], self.names, strict=True))
        self._ranges: dict[str, range] = {}
        self._find_index(pandas.get("index_columns", []), own)
        self._categorical = {own[n]: ordered for n, ordered in categorical.items() if n in own}
        self.siblings = [self]
        self.shared_types: dict[str, pl.DataType | None] = {}

    def _damaged(self, error: BaseException) -> InputError:
        cause = str(error).partition("\n")[0]
        return InputError(f"{self.path.name} cannot be read as Parquet ({cause}). Write it again.")

    def _find_index(self, levels: Sequence[Any], own: dict[str, str]) -> None:
        """pandas stores a level as a column, or describes it if it is a range."""
        for i, level in enumerate(levels):
            if isinstance(level, str):
                self.index += [own[level]] if level in own else []
                continue
            rows = range(level["start"], level["stop"], level["step"])
            name = "" if level["name"] is None else str(level["name"]).strip()
            name = name if name and name not in self.names else f"__index_level_{i}__"
            # A part of a table may carry the description of the whole.
            if len(rows) == sum(self.group_sizes) and name not in self.names:
                self._ranges[name] = rows
                self.names.append(name)
                self.index.append(name)
        self.index += [n for n in self.names if _UNNAMED_INDEX.fullmatch(n) and n not in self.index]

    def only_counts(self, name: str) -> bool:
        alone = self.index == [name] == ["__index_level_0__"]
        return alone and self._ranges.get(name) == range(sum(self.group_sizes))

    def join(self, readers: Sequence[Reader]) -> None:
        files = [reader for reader in readers if isinstance(reader, Parquet)]
        for file in files:
            file.siblings, file.shared_types = files, self.shared_types
        for name in list(self.index):
            absent = any(name not in reader.names for reader in readers)
            if absent or all(file.only_counts(name) for file in files):
                self.index.remove(name)
                if name in self._ranges:
                    self.names.remove(name)
                else:
                    self.unnamed.add(name)
                self.row_names = None if self.row_names == name else self.row_names

    def stored_orders(self, name: str) -> list[tuple[str, ...]] | None:
        """The dictionaries of a column; None if they are no declared order."""
        field = self._fields.get(name)
        if field is None or not pa.types.is_dictionary(field.type):
            return None
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
            return None  # Polars lists these as it met them
        orders: dict[tuple[str, ...], None] = {}
        with pq.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
            at = [column.path for column in file.schema].index(field.name)
            for group in (i for i, rows in enumerate(self.group_sizes) if rows):
                for batch in file.iter_batches(_BATCH_CELLS, [group], [field.name]):
                    levels = batch[field.name].dictionary
                    paged = file.metadata.row_group(group).column(at).has_dictionary_page
                    if len(levels) > _MOST_LEVELS or (len(levels) and not paged):
                        return None
                    orders[tuple(levels.drop_null().cast(pa.string()).to_pylist())] = None
        return list(orders)

    def _declared_type(self, name: str) -> pl.DataType | None:
        """The type that all the files give a column of categories or keys; None for any other."""
        field = self._fields.get(name)
        if field is not None and (field.type.num_fields or name in self.index):
            return None
        if name not in self._categorical:
            return (
                None if field else _key_type([file.folder_keys.get(name) for file in self.siblings])
            )
        orders = [file.stored_orders(name) for file in self.siblings if sum(file.group_sizes)]
        if None not in orders:
            levels = merge_orders([order for some in orders for order in some or ()])
            if levels is not None:
                return pl.Enum(levels)
        if self._categorical.get(name):
            self.note(
                f"order of {name}",
                f"Column {name!r} has ordered categories, but the Parquet data store no single "
                "order for them, so they are sorted. To keep it, store the same levels as text in "
                "every file.",
            )
        return pl.Categorical()

    def _typed(self, cells: pl.Series, name: str) -> pl.Series:
        if name not in self.shared_types:
            self.shared_types[name] = self._declared_type(name)
        kind = self.shared_types[name]
        if kind is None or kind == cells.dtype:
            return cells
        if kind == pl.Date:
            return cells.cast(pl.String).str.to_date("%Y-%m-%d")
        return cells.cast(pl.String).cast(kind)

    def _frames(self, stored: list[str]) -> Iterator[pl.DataFrame]:
        largest = 8 * len(stored) * max(self.group_sizes, default=0)
        if largest > _LARGE_GROUP or len(self.group_sizes) > _MANY_GROUPS or self._odd:
            with pq.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
                batches = file.iter_batches(max(1024, _BATCH_CELLS // len(stored)), columns=stored)
                for batch in batches:
                    yield pl.DataFrame([to_series(batch[name]).alias(name) for name in stored])
        else:
            scan = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
            scan, start = scan.select(pl.selectors.by_name(stored)), 0
            for end in itertools.accumulate(self.group_sizes):
                full = (end - start) * len(stored) >= (_SLICE_CELLS if start else _BATCH_CELLS)
                if full or end == sum(self.group_sizes):
                    yield scan.slice(start, end - start).collect(engine="in-memory")
                    start = end

    def _column(self, name: str, frame: pl.DataFrame, start: int) -> pl.Series:
        if name in self._ranges:
            rows = self._ranges[name][start : start + frame.height]
            return pl.int_range(rows.start, rows.stop, rows.step, eager=True)
        if name in self.folder_keys:
            key = self._typed(pl.Series([self.folder_keys[name]], dtype=pl.String), name)
            return key.new_from_index(0, frame.height)
        return self._typed(frame.get_column(self._fields[name].name), name)

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        own = [name for name in columns if name in self._fields] or self.names[:1]
        start = 0
        try:
            for frame in self._frames(list(dict.fromkeys(self._fields[name].name for name in own))):
                cells = {name: self._column(name, frame, start) for name in columns}
                lines = range(start + 1, (start := start + frame.height) + 1)
                yield Batch(pl.DataFrame(cells) if cells else frame, lines, self)
        except _FAILURES as error:
            raise self._damaged(error) from error
