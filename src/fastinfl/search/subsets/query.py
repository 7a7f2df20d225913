"""What a scan asks for, and one search for it among given rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...deletion.rows import Coordinates
from ...executor import Executor
from ..branching import STATISTICS, Objective, Ranking, branch_and_bound, incumbents_for


@dataclass(frozen=True)
class Query:
    """The arguments of a scan, already checked."""

    size: int
    by: str
    objective: Objective
    top: int | None
    run: Executor
    deadline: float
    max_p: float | None = None
    prune: bool = True
    client: Any = None


@dataclass(frozen=True)
class Found:
    """The leading subsets, as rows of ``coordinates``, and an account of the search."""

    coordinates: Coordinates
    subsets: np.ndarray
    threshold: float  # the score that a further subset would need to join them
    complete: bool
    evaluated: int
    singular: int
    positions: np.ndarray | None = None  # of the rows in the input, if the fit was condensed


def search_pool(coordinates: Coordinates, pool: np.ndarray, query: Query) -> Found:
    """Search the subsets of ascending positions that are in use."""
    size, objective, run = query.size, query.objective, query.run
    ranking = Ranking(coordinates, size, STATISTICS[query.by], objective, query.max_p, run)
    incumbents = incumbents_for(ranking, pool, query.top, query.deadline)
    complete, evaluated = True, 0
    with run.bar("Scanning", 1.0) as advance:
        if coordinates.model.sigma:
            complete, evaluated = branch_and_bound(
                coordinates, objective, incumbents, pool, size, run, query.deadline,
                prune=query.prune, client=query.client, advance=advance,
            )  # fmt: skip
    subsets, threshold = incumbents.result(), float(incumbents.limits()[0])
    if incumbents.duplicates and len(subsets) == query.top:  # copies may have filled the list
        threshold = float(ranking.limits(float(ranking.keys(subsets[-1:])[0][0]))[0])
    return Found(coordinates, subsets, threshold, complete, evaluated, incumbents.singular)
