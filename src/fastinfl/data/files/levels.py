"""The levels of a file's categories: one order for all its parts, and doubtful spellings."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence

from ...errors import listing, warn
from ...text import fold


def warn_of_spellings(name: str, levels: Sequence[str]) -> None:
    """Name the first levels that differ only in letter case, spaces or a last full stop."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[fold(level).rstrip(".")].append(level)
    for alike in [same for same in spellings.values() if len(same) > 1][:1]:
        warn(
            f"Column {name!r} has the categories {listing(alike)}, which are kept apart. "
            "If they are one, spell them alike."
        )


def merge_orders(orders: Sequence[Sequence[str]]) -> list[str] | None:
    """An order that agrees with each of these; None if they contradict each other."""
    levels = list(dict.fromkeys(itertools.chain(*orders)))
    if all(list(order) == sorted(order) for order in orders):
        return sorted(levels)
    position = {level: i for i, level in enumerate(levels)}
    later, waiting = defaultdict(list), Counter[int]()
    for order in orders:
        for first, second in itertools.pairwise(position[level] for level in order):
            later[first].append(second)
            waiting[second] += 1
    # Of the levels that nothing more must precede, take the one that was seen first.
    ready, merged = [i for i in range(len(levels)) if not waiting[i]], []
    while ready:
        first = heapq.heappop(ready)
        merged.append(levels[first])
        for second in later[first]:
            waiting[second] -= 1
            if not waiting[second]:
                heapq.heappush(ready, second)
    return merged if len(merged) == len(levels) else None
