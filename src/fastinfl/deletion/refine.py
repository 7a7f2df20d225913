"""The one driver: deletes groups by ever costlier methods, as far as a budget allows.

A method takes all the groups that are not exact yet, if the budget affords them, and otherwise
only those that the record puts first. The record knows at the end which of its entries are exact.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..executor import Executor
from .budget import Budget
from .groups import Groups
from .leave_out_fits import LeaveOutFits
from .refits import Refit


class Method(NamedTuple):
    """A way to fit without each of a batch of groups. Real refits come one at a time."""

    solve: Callable[[Groups], LeaveOutFits | Refit]
    cost: float  # of one group, in the seconds of a `Budget`
    run: Executor  # of the batches
    most_groups: int = 1  # in a batch
    most_rows: int = 2**62
    is_rough: bool = False  # whether it only improves the guesses

    def batches(self, groups: Groups, chosen: np.ndarray) -> Iterator[np.ndarray]:
        """They depend on the data alone, and are short enough for Ctrl-C and a time limit."""
        ends, start = np.cumsum(groups.sizes[chosen]), 0
        while start < len(chosen):
            limit = (ends[start - 1] if start else 0) + self.most_rows
            stop = min(start + self.most_groups, int(np.searchsorted(ends, limit, "right")))
            yield chosen[start : (start := max(stop, start + 1))]


class Record(Protocol):
    """What the driver fills in, with an entry for each group."""

    fewest: int  # entries that are made exact whatever they cost

    def pending(self) -> np.ndarray:
        """The entries that are wanted, and not exact yet."""

    def leading(self, among: np.ndarray) -> np.ndarray:
        """Those that matter if not all can be exact, the most urgent first."""

    def read(self, fits: LeaveOutFits | Refit) -> Any:
        """What it needs of a batch. Several threads call this at once."""

    def put(self, at: np.ndarray, found: Any, is_rough: bool) -> None: ...


def _apply(
    method: Method,
    record: Record,
    groups: Groups,
    chosen: np.ndarray,
    budget: Budget,
    run: Executor,
) -> None:
    """After a user's time limit, it stops at the end of a batch."""

    def work(at: np.ndarray) -> tuple[np.ndarray, Any]:
        return at, record.read(method.solve(groups.pick(at)))

    results = method.run.map(work, method.batches(groups, chosen))
    with run.bar("Refitting", len(chosen)) as advance, closing(results):
        for at, found in results:
            record.put(at, found, method.is_rough)
            advance(len(at))
            if budget.is_late:
                return


def refine(
    record: Record, groups: Groups, methods: Sequence[Method], budget: Budget, run: Executor
) -> None:
    """Make a record's entries exact. The budget caps each method, and is then spent."""
    chosen, spent = record.pending(), 0.0
    for place, method in enumerate(methods):
        if not len(chosen) or (spent and budget.is_late):
            break
        room = budget.affords(method.cost)
        if method.is_rough:
            is_needless = budget.affords(min(m.cost for m in methods[place + 1 :])) >= len(chosen)
            if is_needless or room < len(chosen) or budget.is_late:
                continue
        elif room < len(chosen):
            chosen = record.leading(chosen)[: max(room, record.fewest)]
        _apply(method, record, groups, chosen, budget, run)
        spent += method.cost * len(chosen)
        chosen = chosen[np.isin(chosen, record.pending(), kind="table")]
    budget.spend(spent)
