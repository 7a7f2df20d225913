"""Finds rows by their labels."""

import unicodedata
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..executor import Executor
from .source import Block, Source


def _text(label: Any) -> str:
    return unicodedata.normalize("NFC", str(label))


def _matches(wanted: Collection[str], labels: Any, start: int = 0) -> list[tuple[int, str]]:
    texts = map(_text, labels if hasattr(labels, "equals") else np.asarray(labels))
    return [(row, label) for row, label in enumerate(texts, start) if label in wanted]


def _in_block(wanted: Collection[str], block: Block) -> list[tuple[int, str]]:
    return _matches(wanted, block.labels, block.start)


def find_labels(source: Source, labels: Sequence[Any]) -> list[list[int]]:
    """For each label, the positions of the rows that have it."""
    rows: dict[str, list[int]] = {_text(label): [] for label in labels}
    if source.streams_labels:
        parts = source.map(partial(_in_block, set(rows)), Executor(1), "Finding rows")
    else:
        own = source.labels()
        parts = iter([_matches(rows, np.arange(source.n_rows) if own is None else own)])
    for part in parts:
        for row, label in part:
            rows[label].append(row)
    return [rows[_text(label)] for label in labels]
