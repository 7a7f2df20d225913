"""The one budget of work, and the one check of memory.

Work is reckoned from sizes, in seconds of a typical core, so a result is the same on every machine
and under any load. The clock counts only where a user has set a limit.
"""

import math
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..design.memory import fits_in_memory
from ..errors import InputError
from ..kernels.jit import COMPILE_TIMES
from ..model.model import Model

# Rough costs, from profiles of least squares and GLMs with 1e3 to 1e6 rows.
_OVERHEAD = 2e-3  # seconds of Python in any refit
_PER_CELL = 1.4e-8  # seconds for each number of the data, in all passes of a GLM's refit
_PER_MULTIPLICATION = 1e-10  # seconds, in a kernel or in BLAS
_WITH_EFFECTS = 6  # times as long, since each step absorbs them again
_CODED = 4  # columns' time, for each number or code of a row whose dummies are held as codes
_STREAMED = 10  # times as long, where each pass reads a file again
_FEW_NUMBERS = 2**22  # 32 MB: to fill fewer can take less time than to ask what is free
_ROOT = Path("/")


CACHED_CELLS = 2**19  # numbers in one step: 4 MB, which stay in the processor's cache
HELD_CELLS = 2**25  # numbers that any one array of working values may have: 256 MB


class OutOfBudget(Exception):
    """Ends a search, which then returns what it has."""


def clock() -> float:
    """Seconds that do not count compiling, so that a first call gets its whole time limit."""
    return time.monotonic() - sum(COMPILE_TIMES)


class Budget:
    """So many ``seconds`` of reckoned work, within a ``time_limit`` by the clock."""

    def __init__(self, seconds: float = math.inf, time_limit: float = math.inf) -> None:
        self.seconds, self.time_limit, self.deadline = seconds, time_limit, clock() + time_limit
        self._parent: Budget | None = None

    @property
    def time_left(self) -> float:
        return max(0.0, self.deadline - clock())

    @property
    def is_timed(self) -> bool:
        return self.deadline < math.inf

    @property
    def is_late(self) -> bool:
        return clock() > self.deadline

    @property
    def is_spent(self) -> bool:
        """Whether the work or the time is used up."""
        return self.seconds <= 0 or self.is_late

    def check(self) -> None:
        if self.is_spent:
            raise OutOfBudget

    def spend(self, seconds: float) -> None:
        self.seconds -= seconds
        if self._parent:
            self._parent.spend(seconds)

    def affords(self, cost: float) -> int:
        """How many steps of this cost the work that is left allows."""
        return int(min(max(self.seconds, 0.0) / cost, 2**62))

    def has_time_for(self, cost: float) -> bool:
        """Whether a step that cannot be broken off would end within the time limit."""
        return clock() + cost < self.deadline

    def part(self, share: float = 1.0, time_limit: float = math.inf) -> "Budget":
        """A share of the work and of the time that are left. What it spends counts here too."""
        part = Budget(share * self.seconds, min(time_limit, share * self.time_left))
        part._parent = self
        return part

    def restarted(self, share: float = 1.0) -> "Budget":
        """The same, but with that share of the whole time limit, counted from now."""
        part = self.part(share)
        part.deadline = clock() + share * self.time_limit
        return part

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Put the deadline off by the time that a block takes."""
        start = clock()
        yield
        self.deadline += clock() - start


def arithmetic_cost(multiplications: float) -> float:
    return multiplications * _PER_MULTIPLICATION


def pass_cost(model: Model) -> float:
    """Of forming every row of Q, and sorting the rows by what it gives."""
    return _PER_CELL * model.n_rows * model.solution.rank


def refit_cost(model: Model) -> float:
    """Of one refit, without its covariance."""
    coded, rank = model.spec.source.sample().coded, model.solution.rank
    width = min(rank, _CODED * (coded.numbers.shape[1] + len(coded.codes))) if coded else rank
    cost = (_OVERHEAD + _PER_CELL * model.n_rows * width) * (_WITH_EFFECTS if model.effects else 1)
    cost *= 1 if fits_in_memory(model.spec.source) else _STREAMED
    cost = cost * model.estimator.refit_cost + arithmetic_cost(rank**3)
    return cost + model.estimator.seconds_beside_passes(model)


def _numbers_in(path: Path) -> dict[str, int]:
    """The lines "name number" of a file of the kernel."""
    return {name: int(n) for name, n in re.findall(r"(?m)^(\w+):?\s+(\d+)", path.read_text())}


def _free_in_cgroups() -> Iterator[int]:
    """What this process's control group and those above it leave. Cached files can be dropped."""
    own = (_ROOT / "proc/self/cgroup").read_text()
    for controller, path in re.findall(r"(?m)^\d+:(memory|):/(.*)$", own):
        names = ("limit_in_bytes", "usage_in_bytes") if controller else ("max", "current")
        for level in (Path(path), *Path(path).parents):
            folder = _ROOT / "sys/fs/cgroup" / controller / level
            with suppress(OSError, ValueError):  # it is not mounted here, or has no limit
                limit, used = (int((folder / f"memory.{name}").read_text()) for name in names)
                stat = _numbers_in(folder / "memory.stat")
                kinds = ("active_file", "inactive_file")
                yield limit - used + sum(stat.get(f"total_{k}", stat.get(k, 0)) for k in kinds)


def free_bytes() -> float:
    """The least that the system, a container and ``ulimit`` leave; infinite if none says."""
    free = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        free += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, KeyError):
        free += [1024 * _numbers_in(_ROOT / "proc/meminfo")["MemAvailable"]]
    with suppress(OSError):
        free += _free_in_cgroups()
    with suppress(ImportError, OSError, KeyError):
        import resource  # which Windows lacks

        held = _numbers_in(_ROOT / "proc/self/status")
        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free += [limit - 1024 * held[name]]
    return max(min(free), 0)


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse a request before it allocates more bytes than are free."""
    if needed > (free := free_bytes()):
        raise InputError(
            f"{what} takes about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free. {remedy}"
        )


def check_table(what: str, rows: int, columns: float, remedy: str) -> None:
    """The same for a table of numbers, at no cost if it is small."""
    if rows * columns > _FEW_NUMBERS:
        check_memory(f"{what} for {rows:,} rows", 8 * rows * columns, remedy)
