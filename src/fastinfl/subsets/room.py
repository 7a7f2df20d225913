"""How many rows a search can hold in the memory that is free."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..model.model import Model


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
    return 8 * (2 * model.rank + 20 + size)


def no_room(rows: int, needed: float, free: float) -> InputError:
    """The error for a scan whose rows do not fit in memory."""
    return InputError(
        f"This scan has to hold {rows:,} rows, which takes about {needed / 1e9:.3g} GB, and "
        f'{free / 1e9:.3g} GB are free. Bounds leave the fewest rows with by="f", or pairs with '
        'by="cooks_d", a small top and method="auto". Use those, exclude the rows that dominate '
        "the fit, or use screen."
    )


def check_room(model: Model, rows: int, size: int) -> None:
    """Refuse a search of more rows than memory holds."""
    needed, free = rows * row_bytes(model, min(size, 100)), free_bytes()
    if needed > free:
        raise no_room(rows, needed, free)
