"""The rows of a fit with absorbed effects, held in the form from which sets are deleted."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...design.source import Block
from ...executor import Executor
from ...model.effects import Numbering
from ...model.fixed_effects import FixedEffects, fixed
from ...model.model import Model
from ...model.selection import Selection, Status

_EVEN_WEIGHTS = 1e6  # the largest ratio of weights at which a lost effect is plain to see


def _read(
    to_u: np.ndarray, numbering: Numbering, selection: Selection, inspect: bool, block: Block
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    w = selection.apply(block, inspect)[0]
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        u = block.x @ to_u[1:-1] + to_u[0]
        u[:, -1] += block.y * to_u[-1, -1]
        if block.w.size:
            u *= np.sqrt(w)[:, None]
    return u, numbering.codes(block), w if w.size else np.ones(len(block))


@dataclass(frozen=True)
class HeldRows:
    """Rows as u = [q̃, e], with e scaled so that its squares sum to 1 over the whole fit."""

    model: Model
    effects: FixedEffects
    u: np.ndarray
    codes: np.ndarray  # a line for each factor
    w: np.ndarray  # zero for rows that are not in use
    positions: np.ndarray | None  # None if it holds every row
    even: bool  # whether the weights are too alike to pass for a lost effect

    @classmethod
    def of(cls, model: Model, run: Executor, positions: np.ndarray | None = None) -> "HeldRows":
        """Read all rows, or those in use at ascending positions."""
        effects, solution = fixed(model.effects), model.solution
        to_error = np.r_[-solution.slopes[:-1], 1.0] / (solution.root_rss or np.inf)
        read = partial(_read, np.vstack([solution.whiten[1:], to_error]).T, effects.numbering)
        parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
        if positions is None:
            work = partial(read, model.selection, Status.MISSING in model.unused)
            n, parts = model.n_rows, model.source.map(work, run, "Reading rows")
        else:
            block = model.source.take(positions, run)
            n, parts = len(block), [read(Selection(False), False, block)]
        u, w, end = np.empty((n, solution.rank)), np.empty(n), 0
        codes = np.empty((len(effects.numbering.roles), n), np.int64)
        for part in parts:
            span = slice(end, end := end + len(part[0]))
            u[span], codes[:, span], w[span] = part
        lightest, heaviest = effects.census.weight_range()
        even = heaviest < _EVEN_WEIGHTS * lightest
        return cls(model, effects, u, codes, w, positions, bool(even))

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows at these positions are held."""
        return rows if self.positions is None else np.searchsorted(self.positions, rows)

    def units(self, at: np.ndarray) -> np.ndarray:
        """The level of the largest factor, in the common numbering."""
        return self.codes[self.effects.main].take(at)

    def others(self, at: np.ndarray) -> np.ndarray:
        """A line of levels for each other factor."""
        return np.delete(self.codes.take(at, axis=1), self.effects.main, axis=0)
