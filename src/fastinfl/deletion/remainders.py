"""What each of many deletions leaves of a least-squares coefficient, and of its errors."""

from collections.abc import Sequence

import numpy as np

from ..executor import Executor
from .basis import Basis, Cells, cluster_codes
from .deleting import closed_forms
from .rows import direction_of, unit_of
from .sandwich import Meat, summing_by
from .single.measuring import fragile_limit
from .whole_units import WholeUnits

# Where not all sets can have a pass over the rows, more than the leading ones are of little use.
_LEADING_SHARE, _FEWEST_LEADING = 1 / 40, 32  # of the work; sets


class Remainders:
    """Closed forms, with an entry for each set. They are NaN where it takes a refit.

    ``order`` and ``work`` say which sets get a sandwich, as in `Meat.of_each`.

    Attributes
    ----------
    coef, n, df_resid : numpy.ndarray
    classical : numpy.ndarray
        The classical standard error.
    passed_over : numpy.ndarray
        The sets that got no sandwich only to save time, so that a refit is not worth it either.
    """

    def __init__(
        self, basis: Basis, coefficient: int, order: np.ndarray, work: float, run: Executor
    ) -> None:
        self._basis, self._order, self._work, self._run = basis, order, work, run
        self._codes: dict[tuple[str, ...], np.ndarray] = {}
        model, sets, q, e = basis.model, basis.sets, basis.q, basis.e
        direction = direction_of(model, coefficient)[model.first_named :]
        direction = np.pad(direction, (0, q.shape[1] - len(direction)))
        a, omitted = q @ direction, 0.0 if basis.omitted is None else basis.omitted
        if len(sets.sizes) == len(q):
            gap = 1 - np.einsum("ij,ij->i", q, q) - omitted
            press, pull = np.array([e, a]) / np.where(gap > 0, gap, np.nan)
            removed, added, d, turn = e * press, a * pull, q * press[:, None], q * pull[:, None]
        elif basis.whole_units:
            self._solved, gap = basis.whole_units.solve(q, np.array([a, e]), run)
            pull, press = self._solved
            removed, added = sets.totals(e * press), sets.totals(a * pull)
            turn, d = (summing_by(sets.owners, line) @ q for line in self._solved)
        else:
            index, q = np.arange(len(q)), np.ascontiguousarray(q)
            sums, leverages, d = closed_forms(q, e, index, sets.starts, run)
            # Cⱼⱼ grows by what the RSS would lose, were the effects a the residuals.
            growths, _, turn = closed_forms(q, a, index, sets.starts, run)
            removed, added, gap = sums[:, 0], growths[:, 0], 1 - leverages[:, 0]
            gap *= basis.omitted is None

        self.model, self.coefficient = model, coefficient
        self.passed_over = np.zeros(len(sets.sizes), bool)
        self.n, self._unit = model.n - sets.sizes, unit_of(model, coefficient)
        limit, df_resid = fragile_limit(model), model.df_resid - sets.sizes + basis.lost
        is_sound = (gap >= limit) & (gap * (1 - removed) >= limit) & (df_resid > 0)
        self._d, self._u = (np.where(is_sound[:, None], m, np.nan) for m in (d, direction + turn))
        self.df_resid = np.where(is_sound, df_resid, np.nan)
        self.coef = model.coef[coefficient] - self._unit * (self._d @ direction)
        self.classical = self._unit * np.sqrt((1 - removed) * (1 + added) / self.df_resid)

    def _clusters(self, *ways: str) -> np.ndarray:
        if ways not in self._codes:
            codes = cluster_codes(self._basis.model, ways, self._run)
            self._codes[ways] = codes[self._basis.sets.rows]
        return self._codes[ways]

    def _meat_by_passes(self, units: WholeUnits, clusters: np.ndarray | None) -> np.ndarray:
        q, e, meat = self._basis.q, self._basis.e, np.full(len(self.coef), np.nan)
        sound = self._order[np.isfinite(self.coef[self._order])]
        count = int(self._work / (len(q) * (2 * q.shape[1] + 20)))
        if count < len(sound):
            count = max(_FEWEST_LEADING, int(count * _LEADING_SHARE))
        named, chosen = np.array([self._u, self._d]), sound[:count]
        meat[chosen] = units.meat(q, e, named, self._solved, clusters, chosen, self._run)
        self.passed_over[sound[count:]] = True
        return meat

    def sandwich(self, power: int = 0, ways: Sequence[str] = ()) -> np.ndarray:
        """The standard error before any factor. Scores are summed where all ``ways`` agree."""
        basis, clusters = self._basis, self._clusters(*ways) if ways else None
        if basis.whole_units and not power:
            return self._unit * np.sqrt(self._meat_by_passes(basis.whole_units, clusters))
        if basis.omitted is not None:
            return np.full(len(self.coef), np.nan)
        meat = Meat(basis, self._u, self._d, clusters)
        return self._unit * np.sqrt(meat.of_each(power, self._order, self._work))

    def clusters_left(self, *ways: str) -> np.ndarray:
        cells = Cells.of(self._basis.sets.owners, self._clusters(*ways))
        return np.count_nonzero(np.bincount(cells.level)) - np.bincount(cells.owner, cells.is_whole)

    def nested_parameters(self, ways: Sequence[str]) -> np.ndarray:
        return self._basis.nested_parameters({way: self._clusters(way) for way in ways})
