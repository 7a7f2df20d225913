"""Parquet files, with their index, their levels, and any columns that their folders' names hold."""

import base64
import functools
import re
import zoneinfo
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError
from .reader import FileBatch, FileReader, Marks, ReadOptions

_BATCH_CELLS = 2**20  # 8 MB of numbers: small beside memory, large beside the cost of a call
# Other programs keep these names when they copy a file, but not its metadata.
_UNNAMED_INDEX = re.compile(r"__index_level_[0-9]+__|__null_dask_index__")
_zones = functools.cache(zoneinfo.available_timezones)


def folder_keys(root: Path, paths: Sequence[Path]) -> list[dict[str, pl.Series]]:
    """For each file, the values in its folders such as ``year=2024``. 007 stays a name."""
    folders = [(part.partition("=") for part in p.relative_to(root).parts[:-1]) for p in paths]
    found = [{unquote(key): unquote(value) for key, equals, value in f if equals} for f in folders]
    columns = {}
    for name in found[0]:
        text = pl.Series([keys.get(name) for keys in found])
        text = text.replace("__HIVE_DEFAULT_PARTITION__", None)
        are_numbers = text.str.contains(r"^-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?(e[+-][0-9]+)?$").all()
        kind: Any = pl.Float64 if text.str.contains("[.e]").any() else pl.Int64
        are_dates = text.str.contains("^[0-9]{4}-[0-9]{2}-[0-9]{2}").all()
        kind = kind if are_numbers else pl.String if are_dates else pl.Categorical
        columns[name] = text.cast(kind)
    return [{name: own[i : i + 1] for name, own in columns.items()} for i in range(len(paths))]


def _series(values: pa.Array, is_ordered: bool | None) -> pl.Series:
    """Polars panics at some zones and decimals, even in lists. Categories have ``is_ordered``."""
    values = values.storage if isinstance(values, pa.ExtensionArray) else values
    kind = values.type
    if pa.types.is_nested(kind):
        return pl.Series([None if cell is None else str(cell) for cell in values.to_pylist()])
    if pa.types.is_timestamp(kind) and kind.tz and kind.tz not in _zones():
        values = values.cast(pa.timestamp(kind.unit, "UTC"))
    cells = pl.Series(values.cast(pa.float64()) if pa.types.is_decimal256(kind) else values)
    if is_ordered and pa.types.is_dictionary(kind) and cells.dtype in (pl.Categorical, pl.Enum):
        return cells.cast(pl.String).cast(pl.Enum(values.dictionary.drop_null().to_pylist()))
    return cells if is_ordered is None else cells.cast(pl.String).cast(pl.Categorical)


class Parquet(FileReader):
    """One file, with the ``keys`` of its folders."""

    typed = True

    def __init__(self, path: Path, options: ReadOptions, keys: Mapping[str, pl.Series]) -> None:
        super().__init__(path, options)
        try:
            self._about = pq.read_metadata(path)
            schema = self._about.schema.to_arrow_schema()
            # Only categories of text are read back as such, so the writer's own schema must tell.
            written = (self._about.metadata or {}).get(b"ARROW:schema")
            fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written))) if written else []
        except (pa.ArrowException, OSError, ValueError) as error:
            raise self._damaged(error) from error
        keys = {key: value for key, value in keys.items() if key not in schema.names}
        self._name_columns([*schema.names, *keys])
        self._stored = dict(zip(self.names, schema.names, strict=False))
        self._made = dict[str, Any](zip(self.names[len(schema) :], keys.values(), strict=True))
        self._categories = {f.name: f for f in fields if pa.types.is_dictionary(f.type)}
        for i, level in enumerate((schema.pandas_metadata or {}).get("index_columns", [])):
            self._add_index(i, level)
        self.index += [n for n in self.names if _UNNAMED_INDEX.fullmatch(n) and n not in self.index]

    def _damaged(self, error: BaseException) -> InputError:
        cause = str(error).partition("\n")[0]
        return InputError(f"{self.path.name} cannot be read as Parquet ({cause}). Write it again.")

    def _add_index(self, i: int, level: Any) -> None:
        """pandas stores a level as a column, or describes it if it is a range."""
        if isinstance(level, str):
            self.index += [name for name, stored in self._stored.items() if stored == level]
            return
        rows, name = range(level["start"], level["stop"], level["step"]), level["name"]
        # A part of a table may carry the description of the whole.
        if len(rows) == self._about.num_rows and (name, i, rows) != (None, 0, range(len(rows))):
            name = f"__index_level_{i}__" if name in (None, *self.names) else str(name)
            self._made[name] = rows
            self.names.append(name)
            self.index.append(name)

    def _column(self, name: str, batch: pa.RecordBatch, start: int) -> pl.Series:
        if isinstance(made := self._made.get(name), range):
            return pl.Series(made[start : start + len(batch)])
        if made is not None:
            return made.new_from_index(0, len(batch))
        values = batch[self._stored[name]]
        if (field := self._categories.get(self._stored[name])) is None or name in self.index:
            return _series(values, None)
        # Polars lists its own categories as it met them, and so does a file without dictionaries.
        is_met = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {})
        chunks = map(self._about.row_group(0).column, range(self._about.num_columns))
        is_paged = any(c.has_dictionary_page for c in chunks if c.path_in_schema == field.name)
        has_order = is_paged and not is_met and pa.types.is_dictionary(values.type)
        if field.type.ordered and not has_order:
            self.note(
                f"order of {name}",
                f"Column {name!r} has ordered categories, but the Parquet data store no single "
                "order for them, so they are sorted. To keep it, store the levels as text.",
            )
        return _series(values, has_order)

    def batches(self, columns: Sequence[str], numbers: Marks) -> Iterator[FileBatch]:
        columns, start = columns or self.names[:1], 0
        stored = [self._stored[name] for name in columns if name in self._stored]
        size = max(1024, _BATCH_CELLS // len(columns))  # fewer rows would cost more in calls
        options = {"buffer_size": 2**20, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
        try:
            with pq.ParquetFile(self.path, metadata=self._about, **options) as file:
                for batch in file.iter_batches(size, columns=stored):
                    frame = pl.DataFrame({n: self._column(n, batch, start) for n in columns})
                    yield FileBatch(frame, range(start + 1, start + len(batch) + 1), self)
                    start += len(batch)
        except (pa.ArrowException, pl.exceptions.PolarsError) as error:
            raise self._damaged(error) from error
