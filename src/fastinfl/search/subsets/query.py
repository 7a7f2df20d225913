"""What a scan asks for, whether that can be done, and one search for it among given rows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...deletion.budget import Budget, check_memory
from ...deletion.deletions import Deletions
from ...deletion.rows import Rows
from ...errors import InputError
from ...executor import Executor
from ...model.model import Model
from ...text import big_number
from ..branching import (
    MOST_RESULTS,
    STATISTICS,
    Objective,
    Ranking,
    branch_and_bound,
    incumbents_for,
    too_many,
)

_MOST_EXHAUSTIVE = 10**13  # subsets, which take hours
# Each thread keeps five numbers for each row and each place in a subset. Large subsets, whose
# search seldom ends, get a gigabyte of them.
LARGE_SIZE, _WALK_CELLS = 100, 25 * 10**6


@dataclass(frozen=True)
class Query:
    """The arguments of a scan, already checked."""

    size: int
    by: str
    objective: Objective
    top: int | None
    run: Executor
    budget: Budget
    max_p: float | None = None
    prune: bool = True
    client: Any = None


class SearchResult(NamedTuple):
    """The leading subsets, as positions in the input, and an account of the search."""

    subsets: np.ndarray
    total: int
    in_time: bool  # whether the budget sufficed
    complete: bool  # whether it is proved that no other subset does better
    evaluated: int = 0
    singular: int = 0
    threshold: float = math.nan  # the score that a further subset would need to join them
    candidates: int | None = None  # how many rows were searched, if not all
    measured: tuple[Rows, np.ndarray] | None = None  # the model's own rows, and the subsets of them
    refits: Deletions | None = None  # of the subsets, if they were confirmed
    codes: np.ndarray | None = None  # of all that were refitted


def search_pool(
    coordinates: Rows, pool: np.ndarray, query: Query, positions: np.ndarray | None = None
) -> SearchResult:
    """Search the subsets of ascending rows in use. Renumbered rows have their ``positions``."""
    size, objective, run = query.size, query.objective, query.run
    ranking = Ranking(coordinates, size, STATISTICS[query.by], objective, query.max_p, run)
    incumbents = incumbents_for(ranking, pool, query.top, query.budget)
    complete, evaluated = True, 0
    with run.bar("Scanning", 1.0) as advance:
        if coordinates.model.sigma:
            complete, evaluated = branch_and_bound(
                coordinates, objective, incumbents, pool, size, run, query.budget,
                prune=query.prune, client=query.client, advance=advance,
            )  # fmt: skip
    subsets, threshold = incumbents.result(), float(incumbents.limits()[0])
    if incumbents.duplicates and len(subsets) == query.top:  # copies may have filled the list
        threshold = float(ranking.limits(float(ranking.keys(subsets[-1:])[0][0]))[0])
    return SearchResult(
        subsets if positions is None else positions[subsets], math.comb(len(pool), size), complete,
        complete, evaluated, incumbents.singular, threshold, measured=(coordinates, subsets),
    )  # fmt: skip


def row_bytes(model: Model, size: int) -> int:
    """What a search holds for a row: Q twice, its terms and orders, and the tables of sums."""
    return 8 * (2 * model.rank + 20 + 5 * size)


def check_held(rows: int, each: int) -> None:
    """Refuse a scan whose rows, of so many bytes each, do not fit in memory."""
    check_memory(
        f"This scan has to hold {rows:,} rows, which",
        rows * each,
        'Bounds leave the fewest rows with by="f", or pairs with by="cooks_d", a small top and '
        'method="auto". Use those, exclude the rows that dominate the fit, or use screen.',
    )


def too_large(size: int, rows: int) -> InputError:
    """The error for a size that no scan can take."""
    return InputError(
        f"Subsets of {size:,} among {rows:,} rows are beyond any scan. "
        "Use a smaller size, or overturn, which looks for large subsets."
    )


def check_room(model: Model, size: int) -> None:
    """Refuse a search of all rows, if memory does not hold it."""
    if size > LARGE_SIZE and model.n * size > _WALK_CELLS:
        raise too_large(size, model.n)
    check_held(model.n_rows, row_bytes(model, size))


def check_enough(rows: int, size: int) -> None:
    """Refuse subsets of more rows than there are."""
    if rows < size:
        raise InputError(f"Only {rows} rows are left for subsets of {size}. Exclude fewer.")


def check_scale(rows: int, query: Query) -> None:
    """Refuse a search among so many rows if it has no end, or too many results."""
    check_enough(rows, query.size)
    total = math.comb(rows, query.size)
    if not query.prune and not query.budget.is_timed and total > _MOST_EXHAUSTIVE:
        raise InputError(
            f"An exhaustive scan would evaluate {big_number(total)} subsets. "
            'Use method="auto", which gives the same list, or set a time_limit.'
        )
    held = total if query.top is None else min(query.top, total)
    if query.max_p is None and held > MOST_RESULTS:
        raise too_many(big_number(held))
