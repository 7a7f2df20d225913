"""Streams every row's measures to a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ..data.source import Block
from ..errors import InputError, require
from ..executor import Executor
from ..export import csv_bytes
from ..model.fit import Fit, model_of
from ..model.model import Model
from ..model.selection import BadCell
from ..saving import check_output, replacing
from .catalogue import select
from .influence import RowTable
from .measuring import Audit, Measurer
from .passes import changed, corrections_of, verify, warn_if_exact

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PARQUET = (".parquet", ".pq")


def _measure(measurer: Measurer, block: Block) -> tuple[Any, ...]:
    labels = None if block.labels is None else np.asarray(block.labels)
    return block.start, labels, *measurer.measure(block)


def _frames(model: Model, names: Sequence[str], run: Executor) -> Any:
    """Yield a Polars frame for each block, and check at the end that the data were the same."""
    source, measurer = model.source, Measurer(model, names, corrections_of(model, run))
    total: Audit | None = None
    try:
        for start, labels, out, codes, audit in source.map(
            partial(_measure, measurer), run, "Writing"
        ):
            rows = np.arange(start, start + len(codes))
            labels = labels if source.streams_labels else source.labels(rows)
            if labels is not None and np.asarray(labels).dtype == object:  # the same in all blocks
                labels = np.array([None if v is None else str(v) for v in labels], object)
            columns = {"row": rows} | measurer.columns(out, len(rows))
            yield RowTable(model, columns, codes, labels).to_polars()
            total = total.merge(audit) if total else audit
    except BadCell:
        raise changed() from None
    assert total is not None
    verify(model, total)


def _write_parquet(frames: Iterator[Any], stream: BinaryIO) -> None:
    table = next(frames).to_arrow()
    parquet = require("pyarrow.parquet", "files")
    with parquet.ParquetWriter(stream, table.schema, use_dictionary=["status"]) as writer:
        writer.write_table(table)
        for frame in frames:
            writer.write_table(frame.to_arrow().cast(table.schema))


def write_influence(
    fit: Fit,
    path: str | os.PathLike[str],
    measures: str | Sequence[str] | None = None,
    *,
    purpose: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> None:
    """Save the measures of every row, a block at a time. Needs the ``files`` extra.

    The columns are ``row``, ``label`` if the rows have labels, the measures, and ``status``.

    Parameters
    ----------
    fit : Fit
    path : str or path
        Ending in ``.parquet``, ``.csv`` or ``.tsv``. It is replaced only once all is written.
    measures, purpose
        As in `influence`.
    workers, progress
        As in `fit`.

    Examples
    --------
    >>> import fastinfl as fi, pathlib, tempfile
    >>> fit = fi.fit([1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 4, 9])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "all.csv")
    ...     fi.write_influence(fit, path, ["leverage", "cooks_d"])
    ...     print(path.read_text().splitlines()[0])
    row,leverage,cooks_d,status
    """
    model = model_of(fit)
    names = select(measures, purpose, model.design.has_constant)
    run, inputs = Executor(workers, progress), model.source.paths
    suffix = check_output(path, inputs).suffix.lower()
    if suffix not in (*_SEPARATORS, *_PARQUET):
        raise InputError(f"Cannot tell the format of {path}. End it in .parquet, .csv or .tsv.")
    warn_if_exact(model)
    with replacing(path, inputs) as stream, closing(_frames(model, names, run)) as frames:
        if suffix in _PARQUET:
            _write_parquet(frames, stream)
        else:
            for i, frame in enumerate(frames):
                stream.write(csv_bytes(frame, not i, _SEPARATORS[suffix]))
