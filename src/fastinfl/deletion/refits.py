"""The one driver of real refits. A refit answers for the coefficients that it still identifies."""

import copy
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..design.memory import fits_in_memory, held_if_small
from ..executor import Executor
from ..lazy import cached_property
from ..model.model import Model, NoColumns, NotConverged, Separated, TooFewRows
from ..model.selection import Status, united
from .budget import clock, refit_cost

T = TypeVar("T")

_THREADED_CELLS = 10**5  # below which a refit is mostly Python, and threads only contend


def affordable(model: Model, seconds: float) -> int:
    """About how many refits take that long."""
    return int(seconds / refit_cost(model))


def refit_cells(model: Model) -> int:
    """The numbers that a refit works on: those of Q, and the cross products of linked levels."""
    return model.n * model.solution.rank + (model.effects.linked**2 if model.effects else 0)


class Refit(NamedTuple):
    """A model without some ascending rows, or None if none could be fitted.

    If the rest are partly separated, the model also lacks the rows that are predicted perfectly.
    Its finite coefficients are then the limits that the likelihood leads to.
    """

    rows: np.ndarray
    status: Status
    model: Model | None
    estimable: np.ndarray  # for each coefficient

    @property
    def whole(self) -> Model | None:
        """The model, if it has every coefficient."""
        return None if self.status in (Status.SINGULAR, Status.SEPARATED) else self.model

    def only_estimable(self, name: str) -> np.ndarray:
        """``coef``, ``stderr`` or ``p_values``, with NaN for the coefficients that are lost."""
        return np.where(self.estimable, getattr(self.model, name, np.nan), np.nan)


def _status_of(model: Model, rest: Model) -> Status:
    if rest.solution.rank < model.solution.rank:
        return Status.SINGULAR
    if rest.rank < model.rank:
        return Status.LEVEL_EMPTIED
    return Status.EXACT_WITHOUT if model.root_dispersion > rest.root_dispersion == 0 else Status.OK


def refit(model: Model, rows: np.ndarray, run: Executor) -> Refit:
    """Estimate a model again without some rows, starting warm."""
    rows, separated = np.sort(rows), rows[:0]
    while True:
        try:
            rest = model.without(united(rows, separated), run) if len(rows) else model
        except Separated as error:
            if error.rows is not None:
                separated = united(separated, error.rows)
                continue
            status = Status.SEPARATED
        except NotConverged:
            status = Status.NOT_CONVERGED
        except (TooFewRows, NoColumns):
            lower = model.n - len(rows) < model.solution.rank
            status = Status.SINGULAR if lower else Status.NO_SPARE_DF
            status = Status.SEPARATED if len(separated) else status
        else:
            status = Status.SEPARATED if len(separated) else _status_of(model, rest)
            return Refit(rows, status, rest, model.estimable_by(rest.solution))
        return Refit(rows, status, None, np.zeros(len(model.names), bool))


def until(deadline: float, results: Generator[T, None, None]) -> Iterator[T]:
    """At least one, and up to the first that is late. Work not yet begun is then dropped."""
    with closing(results):
        for result in results:
            yield result
            if clock() > deadline:
                return


class Refitter:
    """Makes many refits of one model. They do not read a small file again."""

    def __init__(self, model: Model, run: Executor) -> None:
        self.model, self.run = model, run

    @cached_property
    def _held(self) -> Model:
        source = held_if_small(self.model.spec.source, self.run)
        if source is self.model.spec.source:
            return self.model
        held = copy.copy(self.model)
        held.spec = replace(held.spec, source=source)
        return held

    def without(self, rows: np.ndarray) -> Refit:
        return refit(
            self._held if len(rows) else self.model, rows, Executor(self.run.workers, False)
        )

    def executors(self, count: int) -> tuple[Executor, Executor]:
        """One for ``count`` tasks that each pass over the rows, and one for their passes."""
        model, workers = self._held, self.run.workers
        large = model.n_rows * len(model.names) >= _THREADED_CELLS
        side_by_side = count > 1 and large and fits_in_memory(model.spec.source)
        outer, inner = (workers, 1) if side_by_side else (1, workers)
        return Executor(outer, False), Executor(inner, False)

    def one_by_one(
        self, read: Callable[[Refit], T], sets: Iterable[np.ndarray], count: int, deadline: float
    ) -> Iterator[T]:
        """As `each`, but lazily, and with no bar."""
        model, (outer, inner) = self._held, self.executors(count)
        return until(deadline, outer.map(lambda rows: read(refit(model, rows, inner)), sets))

    def each(
        self, read: Callable[[Refit], T], sets: Iterable[np.ndarray], count: int,
        deadline: float = math.inf,
    ) -> list[T]:  # fmt: skip
        """Read the refits without ``count`` sets; after the deadline, only the first few."""
        found = []
        with self.bar(count) as advance:
            for entry in self.one_by_one(read, sets, count, deadline):
                found.append(entry)
                advance(1)
        return found

    def bar(self, count: int) -> AbstractContextManager[Callable[[float], object]]:
        return self.run.bar("Refitting", float(min(count, 2**63)))
