"""Absorbed effects: the part of a regression with dummies that is never formed as columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.builder import OFFSET
from ..data.source import Block, Source
from ..executor import Executor, Lock
from ..kernels.levels import in_registers, subtract_effects
from .level_graph import LevelGraph

POSITION = "position"  # the role of the rows' positions in the blocks of an absorbing model


@dataclass(frozen=True)
class Numbering:
    """One run of numbers for the levels of all absorbed factors."""

    roles: Sequence[str]
    names: Sequence[str]
    starts: np.ndarray  # of each factor, and last the number of levels

    @classmethod
    def of(cls, source: Source) -> "Numbering":
        factors = [source.factors[role] for role in source.absorbed]
        starts = np.cumsum([0, *(len(factor.levels) for factor in factors)])
        return cls(source.absorbed, [factor.name for factor in factors], starts)

    def span(self, factor: int) -> slice:
        """The numbers of one factor's levels."""
        return slice(self.starts[factor], self.starts[factor + 1])

    def codes(self, block: Block) -> np.ndarray:
        """A line for each factor, with each row's level or −1."""
        codes = np.empty((len(self.roles), len(block)), np.int64)
        for line, role, start in zip(codes, self.roles, self.starts, strict=False):
            line[:] = block.further[role]
            if start:
                np.add(line, start, out=line, where=line >= 0)
        return codes


@dataclass(frozen=True)
class Demeaning:
    """Frees the columns of any block of the effects."""

    numbering: Numbering
    centre: np.ndarray  # of x and y; like ``values``, padded for the kernel
    values: np.ndarray  # the effect of each level on each of those columns

    def __call__(self, block: Block) -> Block:
        free, k = np.empty((len(block), len(self.centre))), block.x.shape[1]
        codes = self.numbering.codes(block)
        subtract_effects(block.x, block.y, self.centre, codes, self.values, free)
        x, y = free[:, :k], free[:, k].copy()
        # What was taken off y counts as an offset, so that fitted values are whole again.
        offset = block.y - y + block.further.get(OFFSET, 0.0)
        further = {**block.further, OFFSET: offset, POSITION: block.positions()}
        return replace(block, cells=x, y=y, further=further)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The processor that it arrives on may have wider registers."""
        vars(self).update(state, **{key: in_registers(state[key]) for key in ("centre", "values")})


@dataclass(frozen=True)
class Census:
    """The levels that the rows in use have."""

    numbering: Numbering
    weights: np.ndarray  # of each level
    counts: np.ndarray  # its rows
    nested: Mapping[str, Sequence[bool]]  # for each way: which factors lie within its clusters
    # Only with several factors: the levels of all input rows, −1 where unused, and their weights.
    codes: np.ndarray
    w: np.ndarray

    def levels_in_use(self, factor: int) -> int:
        return int(np.count_nonzero(self.counts[self.numbering.span(factor)]))

    def weight_range(self) -> tuple[float, float]:
        """The least and the largest weight in use; ∞ and 0 if none is held."""
        w = self.w[self.w > 0]
        return w.min(initial=np.inf), w.max(initial=0.0)

    def within(self, ways: Iterable[str]) -> np.ndarray:
        """Which factors lie within the clusters of one of these ways."""
        return np.any([self.nested[way] for way in ways], axis=0)

    def largest(self, factors: Sequence[int]) -> int:
        """The one of these factors that has most levels."""
        return max(factors, key=self.levels_in_use)

    def link(self, factors: Sequence[int], run: Executor | None = None) -> LevelGraph | None:
        """The links from the largest of these factors to the others, in the common numbering."""
        main, starts = self.largest(factors), self.numbering.starts
        if not (others := [factor for factor in factors if factor != main]):
            return None
        owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        unit = np.maximum(self.codes[main] - starts[main], -1)
        counts = self.counts[self.numbering.span(main)]
        return LevelGraph(unit, counts, self.codes[others], owners, self.w, run)

    def rank(self, factors: Sequence[int], links: LevelGraph | None) -> int:
        """The rank of these factors' dummies."""
        return self.levels_in_use(self.largest(factors)) + (links.rank if links else 0)


class Effects:
    """The projection H⁰ on the dummies of all absorbed factors.

    Attributes
    ----------
    rank : int
        Of the dummies.
    levels : dict of str to int
        The levels in use of each factor.
    main : int
        The factor with most levels. Those are the *units*.
    links : LevelGraph or None
        The other factors, if there are any.
    """

    def __init__(self, census: Census, run: Executor) -> None:
        self.census, self.numbering = census, census.numbering
        factors = range(len(self.numbering.roles))
        self.main, self.links = census.largest(factors), census.link(factors, run)
        self.rank = census.rank(factors, self.links)
        self.levels: Mapping[str, int] = {
            self.numbering.names[factor]: census.levels_in_use(factor) for factor in factors
        }
        self._units = self.numbering.span(self.main)
        weights = census.weights[self._units]
        self._per_weight = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        self._workers, self._lock = run.workers, Lock()
        self._leverages: np.ndarray | None = None

    def fitted_to(self, sums: np.ndarray) -> np.ndarray:
        """Each level's effect on some columns, given their weighted sums over each level."""
        values, own = np.zeros_like(sums), sums[self._units]
        if self.links:
            values = self.links.solve(sums - self.links.shares.T @ own)
        values[self._units] = own * self._per_weight[:, None] - (
            self.links.shares @ values if self.links else 0.0
        )
        return values

    def _all_leverages(self, links: LevelGraph) -> np.ndarray:
        with self._lock:
            if self._leverages is None:
                self._leverages = links.leverages(Executor(self._workers, False))
        return self._leverages

    def leverage(self, block: Block) -> np.ndarray:
        """H⁰ᵢᵢ for the rows in use of a block. It is exactly 1 for those that are `pinned`."""
        if self.links:
            return self._all_leverages(self.links)[block.further[POSITION]]
        unit = block.further[self.numbering.roles[self.main]]
        if not block.w.size:
            return self._per_weight[unit]
        share = np.minimum(block.w * self._per_weight[unit], np.nextafter(1.0, 0.0))
        return np.where(self.census.counts[unit] == 1, 1.0, share)

    @property
    def pinned(self) -> int:
        """How many rows the effects alone fit: those alone in a level, or the only link of two."""
        if self.links:
            return int(np.count_nonzero(self._all_leverages(self.links) == 1))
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
        return self.rank if with_units else self.links.rank if self.links else 0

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

    def hat(self, block: Block) -> np.ndarray:
        """H⁰ between a few rows. They need not be in use, if the effects can predict them."""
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
            used = census.codes[0] >= 0
            codes = census.codes[:, used]
            y = trial[codes].sum(axis=0) * (census.w[used] if census.w.size else 1.0)
            sums = np.bincount(codes.ravel(), np.tile(y, len(codes)), len(trial))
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
