"""Refuses a search that cannot finish, or fit in the memory that is free."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...model.model import Model
from ...text import big_number
from ..branching import MOST_RESULTS, too_many
from .query import Query

_MOST_EXHAUSTIVE = 10**13
# Each thread keeps five numbers for each row and each place in a subset. Large subsets, whose
# search seldom ends, get a gigabyte of them.
LARGE_SIZE, _MOST_CELLS = 100, 25 * 10**6


def free_bytes() -> float:
    """The least of what the system and a container allow; infinite if neither says."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        free = re.findall(r"MemAvailable:\s+(\d+) kB", Path("/proc/meminfo").read_text())
        limits.append(1024 * int(free[0]))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def row_bytes(model: Model, size: int) -> int:
    """What a search holds for a row: Q twice, its terms and orders, and the tables of sums."""
    return 8 * (2 * model.rank + 20 + 5 * size)


def no_room(rows: int, needed: float, free: float) -> InputError:
    """The error for a scan whose rows do not fit in memory."""
    return InputError(
        f"This scan has to hold {rows:,} rows, which takes about {needed / 1e9:.3g} GB, and "
        f'{free / 1e9:.3g} GB are free. Bounds leave the fewest rows with by="f", or pairs with '
        'by="cooks_d", a small top and method="auto". Use those, exclude the rows that dominate '
        "the fit, or use screen."
    )


def too_large(size: int, rows: int) -> InputError:
    """The error for a size that no scan can take."""
    return InputError(
        f"Subsets of {size:,} among {rows:,} rows are beyond any scan. "
        "Use a smaller size, or overturn, which looks for large subsets."
    )


def check_room(model: Model, size: int) -> None:
    """Refuse a search of all rows, if memory does not hold it."""
    if size > LARGE_SIZE and model.n * size > _MOST_CELLS:
        raise too_large(size, model.n)
    needed, free = model.n_rows * row_bytes(model, size), free_bytes()
    if needed > free:
        raise no_room(model.n_rows, needed, free)


def check_enough(rows: int, size: int) -> None:
    """Refuse subsets of more rows than there are."""
    if rows < size:
        raise InputError(f"Only {rows} rows are left for subsets of {size}. Exclude fewer.")


def check_scale(rows: int, query: Query) -> None:
    """Refuse a search among so many rows if it has no end, or too many results."""
    check_enough(rows, query.size)
    total = math.comb(rows, query.size)
    if not query.prune and query.deadline == math.inf and total > _MOST_EXHAUSTIVE:
        raise InputError(
            f"An exhaustive scan would evaluate {big_number(total)} subsets. "
            'Use method="auto", which gives the same list, or set a time_limit.'
        )
    held = total if query.top is None else min(query.top, total)
    if query.max_p is None and held > MOST_RESULTS:
        raise too_many(big_number(held))
