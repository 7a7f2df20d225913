"""What each of many deletions leaves of a least-squares coefficient, and of its errors."""

from collections.abc import Sequence

import numpy as np

from ..executor import Executor
from .basis import Basis, Cells, cluster_codes
from .coordinates import direction_of, unit_of
from .deleting import closed_forms
from .sandwich import Meat
from .single.measuring import fragile_limit


class Remainders:
    """Closed forms, with an entry for each set. They are NaN where it takes a refit.

    ``order`` and ``work`` say which sets get a sandwich, as in `Meat.of_each`.

    Attributes
    ----------
    coef, n, df_resid : numpy.ndarray
    classical : numpy.ndarray
        The classical standard error.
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
        else:
            index, q = np.arange(len(q)), np.ascontiguousarray(q)
            sums, leverages, d = closed_forms(q, e, index, sets.starts, run)
            # Cⱼⱼ grows by what the RSS would lose, were the effects a the residuals.
            growths, _, turn = closed_forms(q, a, index, sets.starts, run)
            removed, added, gap = sums[:, 0], growths[:, 0], 1 - leverages[:, 0]
            gap *= basis.omitted is None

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

    def sandwich(self, power: int = 0, ways: Sequence[str] = ()) -> np.ndarray:
        """The standard error before any factor. Scores are summed where all ``ways`` agree."""
        if self._basis.omitted is not None:
            return np.full(len(self.coef), np.nan)
        meat = Meat(self._basis, self._u, self._d, self._clusters(*ways) if ways else None)
        return self._unit * np.sqrt(meat.of_each(power, self._order, self._work))

    def clusters_left(self, way: str) -> np.ndarray:
        cells = Cells.of(self._basis.sets.owners, self._clusters(way))
        return len(np.unique(cells.level)) - np.bincount(cells.owner, cells.is_whole)

    def nested_parameters(self, ways: Sequence[str]) -> np.ndarray:
        return self._basis.nested_parameters({way: self._clusters(way) for way in ways})
