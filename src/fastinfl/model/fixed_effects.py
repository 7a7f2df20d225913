"""Fixed effects: the dummies of a regression that are absorbed."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..design.source import Block
from ..executor import Executor, Lock
from ..lazy import cached_property
from .effects import POSITION, Effects, LevelCounts


class FixedEffects(Effects):
    """H⁰ projects on the dummies. The units are the levels of the factor that has most.

    Attributes
    ----------
    links : LevelGraph or None
        The other factors, if there are any.
    """

    are_fixed = True

    def __init__(self, census: LevelCounts, run: Executor) -> None:
        super().__init__(census)
        factors = range(len(self.numbering.roles))
        self.main, self.links = census.largest(factors), census.link(factors, run)
        self.rank = census.rank(factors, self.links)
        self.linked = self.links.rank if self.links else 0
        self._units = self.numbering.span(self.main)
        weights = census.weights[self._units]
        self._per_weight = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        self._workers, self._lock = run.workers, Lock()
        self._leverages: np.ndarray | None = None

    def fitted_to(self, sums: np.ndarray) -> np.ndarray:
        values, own = np.zeros_like(sums), sums[self._units]
        if self.links:
            values = self.links.solve(sums - self.links.shares.T @ own)
        linked = self.links.shares @ values if self.links else 0.0
        values[self._units] = own * self._per_weight[:, None] - linked
        return values

    def _all_leverages(self) -> np.ndarray:
        assert self.links
        with self._lock:
            if self._leverages is None:
                self._leverages = self.links.leverages(Executor(self._workers, False))
        return self._leverages

    def leverage(self, block: Block) -> np.ndarray:
        if self.links:
            return self._all_leverages()[block.further[POSITION]]
        unit = block.further[self.numbering.roles[self.main]]
        if not block.w.size:
            return self._per_weight[unit]
        share = np.minimum(block.w * self._per_weight[unit], np.nextafter(1.0, 0.0))
        return np.where(self.census.counts[unit] == 1, 1.0, share)

    @property
    def pinned(self) -> int:
        if self.links:
            return int(np.count_nonzero(self._all_leverages() == 1))
        return int(np.count_nonzero(self.census.counts == 1))

    def _deviations(self, codes: np.ndarray) -> Any:
        """Sparse rows d: the dummies of the other factors, less their means within the unit."""
        from scipy import sparse

        assert self.links
        others = np.delete(codes, self.main, axis=0).T
        starts = np.arange(len(others) + 1) * others.shape[1]
        shape = len(others), len(self.census.counts)
        dummies = sparse.csr_array((np.ones(others.size), others.ravel(), starts), shape=shape)
        return dummies - self.links.shares[codes[self.main] - self._units.start]

    def width(self, with_units: bool) -> int:
        """How many `columns` there are."""
        return self.rank if with_units else self.linked

    @cached_property
    def _whiten_links(self) -> np.ndarray:
        assert self.links
        return np.linalg.cholesky(self.links.inverse_among(self.links.kept))

    def columns(self, codes: np.ndarray, w: np.ndarray, with_units: bool) -> np.ndarray:
        """Some rows in use of an orthonormal basis of the dummies, or of what the units leave."""
        columns, root = np.zeros((len(w), self.width(with_units))), np.sqrt(w)
        if with_units:
            unit = codes[self.main] - self._units.start
            places = np.cumsum(self.census.counts[self._units] > 0) - 1
            columns[np.arange(len(w)), places[unit]] = root * np.sqrt(self._per_weight[unit])
        if (links := self.links) and links.rank:
            whitened = self._deviations(codes)[:, links.kept] @ self._whiten_links
            np.multiply(whitened, root[:, None], out=columns[:, -links.rank :])
        return columns

    def variance(self, block: Block) -> np.ndarray:
        codes = self.numbering.codes(block)
        hats = 1 / self.census.weights[codes[self.main], None, None]
        if self.links and len(hats):
            units = codes[self.main, :, None] - self._units.start
            self.links.add_hats(units, np.delete(codes, self.main, axis=0), hats)
        return hats.ravel()

    def hat(self, block: Block) -> np.ndarray:
        unit = block.further[self.numbering.roles[self.main]]
        hat = (unit[:, None] == unit) * self._per_weight[unit]
        if self.links:
            d = self._deviations(self.numbering.codes(block))
            step = max(1, 2**22 // len(self.census.counts))
            for i in range(0, len(block), step):
                hat[:, i : i + step] += d @ self.links.solve(d[i : i + step].toarray().T)
        return hat * np.sqrt(np.outer(block.w, block.w)) if block.w.size else hat

    @cached_property
    def _undetermined(self) -> np.ndarray:
        """What a fit fails to recover of arbitrary effects: nothing, in the sums that rows have."""
        census = self.census
        trial = np.random.default_rng(0).uniform(1, 2, len(census.counts))
        sums = trial * census.weights
        if self.links:
            codes = census.codes + 1  # rows that are not in use get a spare level
            y = sum(map(np.r_[0.0, trial].take, codes)) * (census.w if census.w.size else 1.0)
            sums = sum(np.bincount(line, y, len(trial) + 1)[1:] for line in codes)
        return trial - self.fitted_to(sums[:, None])[:, 0]

    def cannot_predict(self, block: Block) -> np.ndarray:
        """The rows with a level that is not in use, or with levels that no rows in use connect."""
        return np.abs(self._undetermined[self.numbering.codes(block)].sum(axis=0)) > 1e-6

    def nested_parameters(self, ways: Iterable[str]) -> int:
        """What the rank loses when each factor that lies within the clusters counts as one."""
        free = np.flatnonzero(~self.census.within(ways)).tolist()
        if len(free) == len(self.numbering.roles):
            return 0
        return self.rank - (self.census.rank(free, self.census.link(free)) if free else 1)


def fixed(effects: Effects | None) -> FixedEffects:
    """For the methods that only fixed effects reach."""
    assert isinstance(effects, FixedEffects)
    return effects
