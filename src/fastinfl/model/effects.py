"""Absorbed effects: the part of a regression that goes by levels, and never becomes columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..design.builder import OFFSET
from ..design.source import Block, Source
from ..executor import Executor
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

    def dummies(self, block: Block) -> Any:
        """Sparse, for rows that lack no level."""
        from scipy import sparse

        codes = self.codes(block)
        parts = np.ones(codes.size), codes.T.ravel(), np.arange(len(block) + 1) * len(codes)
        return sparse.csr_array(parts, shape=(len(block), self.starts[-1]))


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
class LevelCounts:
    """The weights and counts of the levels, among the rows in use."""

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


class Effects(ABC):
    """H⁰, the part of the hat matrix that belongs to the effects of levels.

    Attributes
    ----------
    rank : int
        The degrees of freedom that they take.
    levels : dict of str to int
        The levels in use of each factor.
    main : int
        The factor that is solved for first. Its levels are the *units*.
    linked : int
        The levels of the other factors that are solved for together.
    """

    are_fixed: bool  # and so parameters of the model; random effects are not
    rank: int
    main: int
    linked: int
    absorb: Callable[..., Any] | None = None  # takes the place of `absorbing.absorb`

    def __init__(self, census: LevelCounts) -> None:
        self.census, self.numbering = census, census.numbering
        names = enumerate(self.numbering.names)
        self.levels: Mapping[str, int] = {name: census.levels_in_use(k) for k, name in names}

    @property
    def design(self) -> Callable[[Block], Any]:
        """What gives rows a sparse, unweighted column for each effect. It can go to a worker."""
        return self.numbering.dummies

    def prior_rows(self) -> np.ndarray | None:
        """If the effects have a prior: a row of [x, y] for each, by which it joins the fit."""
        return None

    @abstractmethod
    def fitted_to(self, sums: np.ndarray) -> np.ndarray:
        """Each effect on some columns, given their weighted products with the `design`."""

    @abstractmethod
    def leverage(self, block: Block) -> np.ndarray:
        """H⁰ᵢᵢ for the rows in use of a block. It is exactly 1 for those that are `pinned`."""

    @abstractmethod
    def variance(self, block: Block) -> np.ndarray:
        """What H⁰ᵢᵢ/wᵢ would be for any rows that the effects can predict."""

    @abstractmethod
    def hat(self, block: Block) -> np.ndarray:
        """H⁰ between a few rows. They need not be in use, if the effects can predict them."""

    @abstractmethod
    def cannot_predict(self, block: Block) -> np.ndarray:
        """The rows that need an effect which the rows in use do not give."""

    @property
    @abstractmethod
    def pinned(self) -> int:
        """How many rows the effects alone fit: those alone in a level, or the only link of two."""
