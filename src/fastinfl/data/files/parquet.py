"""Parquet files, with any columns that their folders' names hold."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from .reader import Batch, Reader

# Polars is the faster, but holds a row group whole and reads the index anew for each slice.
# Beyond these limits pyarrow takes over, which holds a few pages.
_LARGE_GROUP, _MANY_GROUPS = 2**27, 2000
_SLICE_CELLS, _BATCH_CELLS = 2**23, 2**20


def _series(values: pa.Array) -> pl.Series:
    zoned = getattr(values.type, "tz", None)
    return pl.Series(values.cast(pa.timestamp(values.type.unit, "UTC")) if zoned else values)


def _key(value: str | None) -> pl.Expr:
    """A folder's value, as a number if it is written like one."""
    if value is not None and re.fullmatch(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?", value):
        return pl.lit(float(value), pl.Float64) if "." in value else pl.lit(int(value), pl.Int64)
    return pl.lit(value, pl.Categorical)


class Parquet(Reader):
    """One file. ``folders`` are those below the root of its data set, such as ``year=2024``."""

    typed = True
    _unit = "row"

    def __init__(self, path: Path, folders: Sequence[str]) -> None:
        super().__init__(path)
        try:
            about = pq.read_metadata(path)
            schema = about.schema.to_arrow_schema()
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from error
        stored = schema.names
        # Polars panics at a time zone such as +05:30, even in a column that is not read.
        self._odd = any(re.match("[+-]", getattr(kind, "tz", None) or "") for kind in schema.types)
        self._keys = {
            key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, found, value in (folder.partition("=") for folder in folders)
            if found and key not in stored
        }
        self._name_columns([*stored, *self._keys])
        self._stored = dict(zip(self.names, stored, strict=False))
        self._groups = [about.row_group(i).num_rows for i in range(about.num_row_groups)]

    def _damaged(self, error: Exception) -> InputError:
        cause = str(error).splitlines()[0]
        return InputError(f"{self.path.name} cannot be read as Parquet ({cause}). Write it again.")

    def _frames(self, stored: list[str]) -> Iterator[pl.DataFrame]:
        largest = 8 * len(stored) * max(self._groups, default=0)
        if largest > _LARGE_GROUP or len(self._groups) > _MANY_GROUPS or self._odd:
            with pq.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
                batches = file.iter_batches(max(1024, _BATCH_CELLS // len(stored)), columns=stored)
                yield from (
                    pl.DataFrame([_series(batch[n]).alias(n) for n in stored]) for batch in batches
                )
        else:
            scan = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
            scan, start = scan.select(pl.selectors.by_name(stored)), 0
            for end in itertools.accumulate(self._groups):
                full = (end - start) * len(stored) >= (_SLICE_CELLS if start else _BATCH_CELLS)
                if full or end == sum(self._groups):
                    yield scan.slice(start, end - start).collect(engine="in-memory")
                    start = end

    def batches(self, columns: Sequence[str], numbers: Collection[str]) -> Iterator[Batch]:
        own = [name for name in columns if name in self._stored] or self.names[:1]
        keys = [_key(value).alias(name) for name, value in self._keys.items() if name in columns]
        line = 1
        try:
            for frame in self._frames([self._stored[name] for name in own]):
                frame.columns = own
                frame = frame.with_columns(keys) if keys else frame
                yield Batch(frame, range(line, line := line + frame.height), self)
        except (pl.exceptions.PolarsError, pa.ArrowException) as error:
            raise self._damaged(error) from error
