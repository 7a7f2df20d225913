"""Drops absorbed levels, such as singletons, until none is left that a rule would drop."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..design.source import Block, Source
from ..executor import Executor
from .effects import Numbering
from .remote_effects import KeyedSums, cell_codes, cell_keys
from .selection import Selection

Score = Callable[[np.ndarray], np.ndarray]  # of responses: −1, 0 or 1
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of each level's count and sum of scores


def _read(
    selection: Selection, numbering: Numbering, score: Score, block: Block
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    used = selection.used(block, inspect=True)
    codes = numbering.codes(block).take(np.arange(len(block))[used], axis=1).astype(np.int32)
    return block.positions()[used], codes, score(block.y[used]).astype(np.int8)


def _tally(selection: Selection, numbering: Numbering, score: Score, block: Block) -> KeyedSums:
    _, codes, scores = _read(selection, numbering, score, block)
    return KeyedSums.of(
        cell_keys(numbering, codes), np.column_stack([np.ones(len(scores)), scores])
    )


def _rows_in(
    selection: Selection, numbering: Numbering, levels: np.ndarray, block: Block
) -> np.ndarray:
    used = selection.used(block, inspect=True)
    return block.positions()[used][levels[numbering.codes(block)[:, used]].any(axis=0)]


def _levels_to_drop(
    n_levels: int, codes: np.ndarray, counts: np.ndarray | None, scores: np.ndarray, rule: Rule
) -> np.ndarray:
    """``codes`` has a column for each row, or with ``counts`` for each cell."""
    dropped = np.zeros(n_levels, bool)
    while True:
        sizes, sums = np.zeros((2, n_levels))
        for line in codes:
            sizes += np.bincount(line, counts, n_levels)
            sums += np.bincount(line, scores, n_levels)
        if not (spoiled := rule(sizes, sums) & (sizes > 0)).any():
            return dropped
        dropped |= spoiled
        stay = ~spoiled[codes].any(axis=0)
        codes, scores = codes.compress(stay, axis=1), scores[stay]
        counts = None if counts is None else counts[stay]


def pruned_rows(
    source: Source, selection: Selection, score: Score, rule: Rule, run: Executor
) -> tuple[np.ndarray, int]:
    """The ascending rows of the levels that a rule drops; and how many rows were in use."""
    numbering = Numbering.of(source)
    given, n_levels = (selection, numbering, score), numbering.starts[-1]
    if not source.remote:
        parts = zip(*source.map(partial(_read, *given), run, "Checking"), strict=True)
        rows, codes, scores = map(np.hstack, parts)
        dropped = _levels_to_drop(n_levels, codes, None, scores, rule)
        return rows[dropped[codes].any(axis=0) if dropped.any() else slice(0)], len(rows)
    cells = source.reduce(partial(_tally, *given), KeyedSums.merge, run, "Checking")
    counts, scores = cells.sums.T
    dropped = _levels_to_drop(n_levels, cell_codes(numbering, cells.keys), counts, scores, rule)
    find = partial(_rows_in, selection, numbering, dropped)
    found = source.map(find, run, "Checking") if dropped.any() else ()
    return np.concatenate([np.empty(0, np.int64), *found]), int(counts.sum())
