"""Branch and bound over subsets of rows. docs/search.md explains it.

`branch_and_bound` is the one entry point; the other names here make or check its arguments.
"""

from .branching import branch_and_bound
from .incumbents import MOST_RESULTS, incumbents_for, too_many
from .ranking import STATISTICS, Ranking
from .subproblem import Objective, layout_cost
from .tasks import check_client

__all__ = [
    "MOST_RESULTS",
    "STATISTICS",
    "Objective",
    "Ranking",
    "branch_and_bound",
    "check_client",
    "incumbents_for",
    "layout_cost",
    "too_many",
]
