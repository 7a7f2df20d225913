"""Random effects with a known prior: absorbed effects that are shrunk toward zero."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...design.builder import OFFSET
from ...design.source import Block, Source
from ...executor import Executor, Lock
from ...kernels.levels import in_registers
from ...kernels.sets import add_link_hats
from ...lazy import cached_property
from ...model.absorbing import DEMEANING_NOISE, Absorbed, absorbed_design, total
from ...model.effects import POSITION, Demeaning, Effects, LevelCounts, Numbering
from ...model.model import Specification, no_usable_row
from ...model.reduction import reduce_source, upper_factor, without_offset
from ...model.solution import regress
from .equations import Crossing, Equations, Prior, Products

Z = "z"  # the role of the first factor's k columns


@dataclass(frozen=True)
class Columns:
    """X gets any intercept as a column, since random effects explain a part of that too.

    The columns of Z are made orthonormal. That changes no model, since their covariance is free.
    """

    intercept: str | None  # its name
    width: int  # the source's columns that belong to X
    origin: np.ndarray
    to_z: np.ndarray  # from [1, slopes]
    starts_at_one: bool  # whether the first column of Z is the constant
    main: str  # the role of the first factor

    @np.errstate(invalid="ignore")  # in rows that are not in use
    def __call__(self, block: Block) -> Block:
        x = block.x + self.origin[:-1] if self.origin.any() else block.x
        y = block.y + self.origin[-1]
        z = np.broadcast_to(self.to_z[0], (len(x), self.to_z.shape[1]))
        if len(self.to_z) > 1:
            z = z + np.einsum("ij,jk->ik", x[:, self.width :], self.to_z[1:])
            y += 0 * z[:, -1]  # a row that lacks a slope's value is missing
        cells = np.empty((len(x), self.width + bool(self.intercept)), order="F")
        cells[:, :1], cells[:, bool(self.intercept) :] = 1.0, x[:, : self.width]
        return replace(block, cells=cells, y=y, further={**block.further, Z: z})

    def rows_of(self, source: Source) -> Source:
        rows = source.prepared(self)
        rows.names = (*filter(None, [self.intercept]), *source.names[: self.width])
        rows.origin = np.zeros(len(rows.names) + 1)
        rows.factors = {self.main: source.factors[self.main], **source.factors}
        return rows


def _with_products(plain_too: bool, block: Block) -> Block:
    """The columns become z·[z, x, y] for each column z, and then for other factors x and y."""
    z, (n, p) = block.further[Z], block.x.shape
    k = z.shape[1]
    columns = np.empty((k + plain_too, k + p + 1, n))
    columns[-1, :k], columns[-1, k:-1], columns[-1, -1] = z.T, block.x.T, block.y
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        for j in range(k):
            np.multiply(columns[-1], z[:, j], out=columns[j])
    return replace(block, cells=columns.reshape(-1, n).T)


def _slopes_of(block: Block) -> np.ndarray:
    return block.further[Z]


class LevelSums(NamedTuple):
    """All that the variances need of the rows, besides the cross products of [x, y]."""

    census: LevelCounts
    products: Products
    sums: np.ndarray  # Z′W[x, y], with a line by effect for each column

    @classmethod
    def of(cls, spec: Specification, k: int, run: Executor) -> "LevelSums":
        """``spec`` has the rows of `Columns`."""
        source, several = without_offset(spec.source), len(spec.source.absorbed) > 1
        width, rows = k + len(source.names) + 1, source.prepared(partial(_with_products, several))
        census, sums, _ = total(rows, spec.selection, np.zeros((k + several) * width + 1), run)
        if not census.counts.any():
            raise no_usable_row()
        units, crossing = census.numbering.starts[1], None
        sums = sums[:, : (k + several) * width].reshape(len(sums), -1, width)
        if several:
            z = np.concatenate(list(source.map(_slopes_of, run, "Reading")))
            crossing = Crossing(census, z, run)
        own, of_units = np.split(np.ascontiguousarray(sums[:units, :k].T), [k])
        lines = Products.join(of_units, sums[units:, -1, k:].T)
        return cls(census, Products(own[None].copy(), crossing), lines)


@dataclass(frozen=True)
class _Freeing:
    """Takes the predicted effects off any block: first the slopes, and then the intercepts."""

    slopes: np.ndarray  # units × the last columns of Z × [x, y]
    demeaning: Demeaning

    @np.errstate(invalid="ignore")  # in rows that are not in use
    def __call__(self, block: Block) -> Block:
        if count := self.slopes.shape[1]:
            own = self.slopes.take(block.further[self.demeaning.numbering.roles[0]], axis=0)
            part = np.einsum("ia,iac->ic", block.further[Z][:, -count:], own)
            further = {**block.further, OFFSET: block.further.get(OFFSET, 0.0) + part[:, -1]}
            x, y = block.x - part[:, :-1], block.y - part[:, -1]
            block = replace(block, cells=x, y=y, further=further)
        return self.demeaning(block)


def _design(numbering: Numbering, block: Block) -> Any:
    from scipy import sparse

    z, codes, units = block.further[Z], numbering.codes(block), numbering.starts[1]
    further = units * (z.shape[1] - 1)
    places = np.hstack([codes[0, :, None] + units * np.arange(z.shape[1]), codes[1:].T + further])
    values = np.hstack([z, np.ones((len(z), len(codes) - 1))])
    parts = values.ravel(), places.ravel(), np.arange(len(z) + 1) * places.shape[1]
    return sparse.csr_array(parts, shape=(len(z), numbering.starts[-1] + further))


class RandomEffects(Effects):
    """H⁰ = I − V⁻¹, in weighted rows. Between rows it is z′Mz within a unit, plus d′S⁻¹d.

    Here d is a row's dummies of the other factors, less B′Mz.
    """

    are_fixed, rank, main = False, 0, 0

    def __init__(self, found: LevelSums, theta: np.ndarray, starts_at_one: bool) -> None:
        super().__init__(found.census)
        self.equations = Equations(found.products, Prior.of(theta, found.products))
        self.absorb = partial(absorb_random, theta, starts_at_one, found.products.own.shape[1])
        self._crossing, self._sums, self._lock = found.products.crossing, found.sums, Lock()
        self.linked = len(self._crossing.factors) if self._crossing else 0
        self._by_unit = np.ascontiguousarray(self.equations.shrinking[0].T)

    @property
    def design(self) -> Callable[[Block], Any]:
        return partial(_design, self.numbering)

    @property
    def pinned(self) -> int:
        return 0

    def prior_rows(self) -> np.ndarray:
        return self.equations.standardized(self._sums[None])[0].T

    def fitted_to(self, sums: np.ndarray) -> np.ndarray:
        return self.equations.solve(sums.T[None])[0].T

    def cannot_predict(self, block: Block) -> np.ndarray:
        """A level without rows has the effect zero."""
        return np.zeros(len(block), bool)

    def _shrunk(self, block: Block) -> np.ndarray:
        """Mz of each row."""
        matrices = self._by_unit.take(block.further[self.numbering.roles[0]], axis=0)
        return np.einsum("iab,ib->ia", matrices, block.further[Z])

    @cached_property
    def _through_links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """d′S⁻¹d is c + z′Ez − 2z′f. This has E of each unit, and c and f of each input row."""
        crossing, s = self._crossing, self.equations.s
        assert crossing
        assert s
        pulls = crossing.times_inverse(s, self.equations.shares)
        c, f = np.zeros(len(crossing.is_used)), np.zeros((len(crossing.is_used), len(pulls)))
        places = s.places[crossing.levels[crossing.of_rows]]
        low, high = np.minimum(places, places[:, None]), np.maximum(places, places[:, None])
        c[crossing.is_used] = s.values[s.lines[low] + high].sum(axis=(0, 1))
        f[crossing.is_used] = pulls[:, crossing.of_rows].sum(axis=1).T
        return crossing.unit_products(self.equations.shares, pulls).T, c, f

    def leverage(self, block: Block) -> np.ndarray:
        z, shrunk, constant = block.further[Z], self._shrunk(block), 0.0
        if self._crossing:
            with self._lock:
                squares, c, f = self._through_links
            rows, units = block.further[POSITION], block.further[self.numbering.roles[0]]
            shrunk, constant = shrunk + np.einsum("iab,ib->ia", squares[units], z), c[rows]
            shrunk -= 2 * f[rows]
        found = np.einsum("ia,ia->i", z, shrunk) + constant
        return np.minimum(found * block.w if block.w.size else found, np.nextafter(1.0, 0.0))

    @cached_property
    def _shares(self) -> Any:
        assert self._crossing
        return self._crossing.by_effect(self.equations.shares)

    def _add_link_hats(self, block: Block, hats: np.ndarray) -> None:
        """To the kernel, each run of rows with the same unit and z is a unit of its own."""
        s, codes, z = self.equations.s, self.numbering.codes(block), block.further[Z]
        assert s
        opens = np.r_[True, (np.diff(codes[0]) != 0) | np.diff(z, axis=0).any(axis=1)]
        shares = self.design(block)[opens][:, : self._shares.shape[0]] @ self._shares
        runs = (np.cumsum(opens) - 1).reshape(hats.shape[:2])
        own = np.ascontiguousarray(s.places[codes[1:] - self.numbering.starts[1]])
        s.invert()
        add_link_hats(
            runs, own, shares.indptr.astype(np.int64), s.places[shares.indices], shares.data,
            s.values, s.lines, s.ends, np.empty(self.linked, np.int64), hats.reshape(len(z), -1),
        )  # fmt: skip

    def unweighted_hats(self, block: Block, size: int) -> np.ndarray:
        """H⁰ over √(wᵢwⱼ), within each run of ``size`` rows."""
        shape = len(block) // size, size, self._by_unit.shape[1]
        units = block.further[self.numbering.roles[0]].reshape(shape[:2])
        hats = self._shrunk(block).reshape(shape) @ block.further[Z].reshape(shape).swapaxes(1, 2)
        hats *= units[:, :, None] == units[:, None]
        if self._crossing and len(block):
            self._add_link_hats(block, hats)
        return hats

    def variance(self, block: Block) -> np.ndarray:
        return self.unweighted_hats(block, 1).ravel()

    def hat(self, block: Block) -> np.ndarray:
        if not len(block):
            return np.empty((0, 0))
        hat = self.unweighted_hats(block, len(block))[0]
        return hat * np.sqrt(np.outer(block.w, block.w)) if block.w.size else hat


def _freed(
    source: Source, effects: RandomEffects, sums: np.ndarray, starts_at_one: bool
) -> tuple[Source, Demeaning]:
    of_units, others = effects.equations.products.split(effects.equations.solve(sums[None])[0])
    intercepts = np.hstack([of_units[:, 0] * starts_at_one, others]).T
    centre = in_registers(np.zeros(len(sums)))
    demeaning = Demeaning(effects.numbering, centre, in_registers(intercepts))
    slopes = np.ascontiguousarray(of_units[:, int(starts_at_one) :].T)
    return source.prepared(_Freeing(slopes, demeaning)), demeaning


def solve_given(
    found: LevelSums, theta: np.ndarray, starts_at_one: bool, spec: Specification, run: Executor
) -> Absorbed:
    """Generalized least squares: the rows less their effects, and a prior row for each effect."""
    effects = RandomEffects(found, theta, starts_at_one)
    source, demeaning = _freed(without_offset(spec.source), effects, found.sums, starts_at_one)
    no_shift = np.zeros(len(found.sums) + 1)
    reduction = reduce_source(source, spec.selection, no_shift, run)
    # X has its own intercept, so the constant of every factor becomes a direction apart.
    own, r = reduction.r.copy(), np.zeros_like(reduction.r)
    own[:, 0], r[0, 0] = 0.0, reduction.r[0, 0]
    r[1:, 1:] = upper_factor(np.vstack([own[:, 1:], effects.prior_rows()]))
    # Rounding is that of the columns before they were freed.
    taken = np.einsum("cl,lc->c", found.sums, effects.fitted_to(found.sums.T))
    noise = DEMEANING_NOISE * np.sqrt(np.square(r).sum(axis=0) + np.r_[0.0, taken.clip(0)])
    design = absorbed_design(regress(r, no_shift, noise=noise))
    reduction = replace(reduction, r=r, without_prior=own)
    return Absorbed(source, reduction, design, effects, np.nan, demeaning, noise)


def absorb_random(
    theta: np.ndarray, starts_at_one: bool, k: int, spec: Specification, run: Executor
) -> Absorbed:
    """As `absorb`, with the variances held fixed."""
    return solve_given(LevelSums.of(spec, k, run), theta, starts_at_one, spec, run)
