"""Streams every row's measures to a file."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..deletion.single.measuring import Audit, Measurer, measurer_of
from ..deletion.single.passes import MATRICES, changed, corrections_of, verify, warn_if_exact
from ..design.source import Block, tree_reduce
from ..errors import InputError, require
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..io.partitioned import DaskSource
from ..model.model import Model
from ..model.selection import BadCell
from ..saving import check_output, csv_bytes, filling, names_folder, replacing
from ..table import Table
from .catalogue import select
from .influence import status_column

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PARQUET = (".parquet", ".pq")


class _Measured(NamedTuple):
    rows: np.ndarray
    labels: np.ndarray | None
    out: np.ndarray
    codes: np.ndarray
    audit: Audit


def _measure(measurer: Measurer, block: Block) -> _Measured:
    labels = None if block.labels is None else np.asarray(block.labels)
    return _Measured(block.start + np.arange(len(block)), labels, *measurer.measure(block))


def _frame(measurer: Measurer, coefficients: Sequence[str], block: _Measured) -> Any:
    labels = block.labels
    if labels is not None and np.asarray(labels).dtype == object:  # the same in all blocks
        labels = np.array([None if v is None else str(v) for v in labels], object)
    columns: dict[str, Any] = {"row": block.rows} | measurer.columns(block.out, len(block.rows))
    columns |= {"status": status_column(block.codes)}
    parts = dict.fromkeys(MATRICES, coefficients)
    return Table(columns, len(block.rows), title="", labels=labels, parts=parts).to_polars()


def _frames(model: Model, measurer: Measurer, run: Executor) -> Any:
    """Yield a Polars frame for each block, and check at the end that the data were the same."""
    source, total = model.source, None
    try:
        for block in source.map(partial(_measure, measurer), run, "Writing"):
            if not source.streams_labels:
                block = block._replace(labels=source.labels(block.rows))
            yield _frame(measurer, model.names, block)
            total = total.merge(block.audit) if total else block.audit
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


def _part_path(folder: Path, first_row: int) -> Path:
    return folder / f"part-{first_row:015d}.parquet"


def _write_part(
    measurer: Measurer, coefficients: Sequence[str], folder: Path, blocks: Iterator[_Measured]
) -> Audit:
    """Write the blocks of a partition, on the worker that has it."""
    first, audits = next(blocks), []

    def frames() -> Iterator[Any]:
        for block in itertools.chain([first], blocks):
            audits.append(block.audit)
            yield _frame(measurer, coefficients, block)

    with replacing(_part_path(folder, first.rows[0])) as stream:
        _write_parquet(frames(), stream)
    return tree_reduce(audits, Audit.merge)


def _write_folder(model: Model, measurer: Measurer, folder: Path, run: Executor) -> None:
    if not isinstance(model.source, DaskSource):
        with replacing(_part_path(folder, 0)) as stream:
            _write_parquet(_frames(model, measurer, run), stream)
        return
    write = partial(_write_part, measurer, model.names, folder)
    try:
        audits = model.source.each_partition(partial(_measure, measurer), write, run)
    except BadCell:
        raise changed() from None
    verify(model, tree_reduce(audits, Audit.merge))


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
        Or an empty folder, or a new one ending in a slash, for Parquet parts. Dask's workers
        write their own, so they must all see the folder.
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
    names = select(measures, purpose, model)
    run, inputs = Executor(workers, progress), model.source.paths
    if names_folder(path):
        with filling(path) as folder:
            warn_if_exact(model)
            _write_folder(model, measurer_of(model, names, corrections_of(model, run)), folder, run)
        return
    suffix = check_output(path, inputs).suffix.lower()
    if suffix not in (*_SEPARATORS, *_PARQUET):
        raise InputError(f"Cannot tell the format of {path}. End it in .parquet, .csv or .tsv.")
    warn_if_exact(model)
    measurer = measurer_of(model, names, corrections_of(model, run))
    with replacing(path, inputs) as stream, closing(_frames(model, measurer, run)) as frames:
        if suffix in _PARQUET:
            _write_parquet(frames, stream)
        else:
            for i, frame in enumerate(frames):
                stream.write(csv_bytes(frame, not i, _SEPARATORS[suffix]))
