"""First-order influence on one coefficient: a few numbers for each row, and their sums by group."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..design.source import Block, Source
from ..executor import Executor
from ..lazy import cached_property
from ..model.model import Model
from ..model.selection import in_use
from ..model.solution import NO_GAP, Solution
from .conclusions import Tests
from .groups import Clusters, Groups
from .rows import Rows, direction_of, unit_of
from .single.passes import measure_all

_LEAST_GROWTH = 1e-2  # of a variance; to first order it can fall below zero, and a real one cannot


def itself(block: Block) -> Block:
    return block


def _span(block: Block) -> slice:
    return slice(block.start, block.start + len(block))


def weighted(block: Block, values: np.ndarray) -> np.ndarray:
    """A line of values for each row, times its √w."""
    return values * np.sqrt(block.w)[:, None] if block.w.size else values


def _column_sums(shift: np.ndarray, block: Block, values: np.ndarray) -> np.ndarray:
    """The products of [1, x] − shift with some columns of values; zeros stand for those of y."""
    sums, numeric = np.zeros((len(shift), values.shape[1])), block.numeric + 1
    sums[0] = values.sum(axis=0)
    if coded := block.coded:
        for columns in coded.layout.columns[coded.codes] + 1:
            sums[1:] += np.array([np.bincount(columns, v, len(shift))[1:] for v in values.T]).T
        sums[1:-1] -= np.outer(shift[1:-1], sums[0])
    sums[numeric] = (block.numbers - shift[numeric]).T @ values
    return sums


@dataclass(frozen=True)
class Influence:
    """Each input row's values, in units where Σa² and Σe² are 1. A row not in use has zeros."""

    model: Model
    coefficient: int
    a: np.ndarray  # the effect of a row's response on the coefficient
    e: np.ndarray
    h: np.ndarray  # the whole leverage
    gap: np.ndarray  # 1 − h, and NaN where that is zero
    is_used: np.ndarray
    run: Executor
    independent_q: np.ndarray | None = None  # if rows were freed of random effects, group by group

    @classmethod
    def of(cls, model: Model, coefficient: int, run: Executor) -> Self:
        names = ["weighted_residual", "leverage", "leverage_gap"]
        columns, codes = measure_all(model, names, run)
        (e, h, gap), is_used = columns.values(), in_use(codes)
        e /= model.solution.root_rss or 1.0
        if model.unused:
            e[~is_used], h[~is_used], gap[~is_used] = 0.0, 0.0, 1.0
        return cls(model, coefficient, e, e, h, gap, is_used, run).on(model, coefficient)

    def on(self, model: Model, coefficient: int) -> Self:
        """The same for another coefficient or contrast of the same estimate."""
        effect = direction_of(model, coefficient) @ model.solution.whiten
        [a] = self.apply(model.solution, model.source, effect[None])
        return replace(self, model=model, coefficient=coefficient, a=a)

    def apply(self, solution: Solution, source: Source, maps: np.ndarray) -> np.ndarray:
        """Linear maps of z, with a line for each."""
        parts = source.map(partial(solution.apply, maps), self.run, "Measuring")
        found = np.concatenate(list(parts)).T
        return np.where(self.is_used, found, 0.0) if self.model.unused else found

    def _blocks(self, source: Source) -> Any:
        """Each block's rows in use, and where they stand."""
        for block in source.map(itself, self.run, "Measuring"):
            if (is_used := self.is_used[_span(block)]).all():
                yield block, _span(block)
            else:
                yield block.pick(at := np.flatnonzero(is_used)), block.start + at

    def sums(self, shift: np.ndarray, source: Source, values: np.ndarray) -> tuple[Any, Any]:
        """The products of some lines of values with the columns of z, and with any effects'."""
        effects, named, of_effects = self.model.effects, 0.0, 0.0
        for block, at in self._blocks(source):
            own = weighted(block, values[:, at].T)
            named += _column_sums(shift, block, own)
            of_effects += effects.design(block).T @ own if effects else 0.0
        return named, of_effects

    def by_effects(self, sums: Any) -> Any:
        """H⁰ times the values whose products with the effects are these."""
        if not (effects := self.model.effects):
            return 0.0
        fitted, found = effects.fitted_to(sums), np.zeros((sums.shape[1], len(self.e)))
        for block, at in self._blocks(self.model.linear_spec.source):
            found[:, at] = weighted(block, effects.design(block) @ fitted).T
        return found

    def project(self, values: np.ndarray) -> np.ndarray:
        """H times each line of values."""
        if self.independent_q is not None:
            return values @ self.independent_q @ self.independent_q.T
        model, whiten = self.model, self.model.row_maps[:-1]
        named, of_effects = self.sums(model.solution.shift, model.source, values)
        maps = (whiten @ named).T @ whiten
        return self.apply(model.solution, model.source, maps) + self.by_effects(of_effects)

    def decorrelated(self, rows: Rows, positions: np.ndarray) -> Self:
        """With some independent rows in place of those at these positions."""
        q, e = np.zeros((len(self.e), rows.q.shape[1])), np.zeros(len(self.e))
        q[positions], e[positions] = rows.q, rows.e
        a = q @ direction_of(self.model, self.coefficient)[self.model.first_named :]
        h = np.einsum("ij,ij->i", q, q)
        return replace(self, a=a, e=e, h=h, gap=1 - h, independent_q=q)

    def in_use(self) -> Self:
        """Only the rows in use, for the bounds."""
        at = self.is_used if self.model.unused else slice(None)
        return replace(self, a=self.a[at], e=self.e[at], h=self.h[at], gap=self.gap[at])

    @cached_property
    def rows(self) -> np.ndarray:
        """The positions of the rows in use."""
        return np.flatnonzero(self.is_used)

    @cached_property
    def scores(self) -> np.ndarray:
        """What each row adds to the coefficient."""
        return self.a * self.e

    @cached_property
    def information(self) -> np.ndarray:
        """Its share of the information on the coefficient."""
        return self.a * self.a

    @property
    def variance_shares(self) -> np.ndarray:
        """By what share its deletion raises Cⱼⱼ."""
        return self.information

    @property
    def squares(self) -> np.ndarray:
        """Its share of the RSS."""
        return self.e * self.e

    def indirect(self, own: np.ndarray) -> np.ndarray:
        """Half of what each deletion adds to Σs², as the other rows' a and e shift.

        ``own`` is the score s of each row's cluster.
        """
        by_e, by_a = self.project(np.array([own * self.e, own * self.a]))
        return self.a * by_e + self.e * by_a

    def _gaps(self, groups: Groups) -> np.ndarray:
        """What each deletion divides its first-order move by."""
        if groups.are_rows:
            return groups.sums(self.gap)
        return np.maximum(1 - groups.sums(self.information), NO_GAP)

    def _meat_rise(
        self, groups: Groups, gap: np.ndarray, clusters: Clusters, ways: tuple[str, ...], fine: bool
    ) -> tuple[float, np.ndarray]:
        """Σs² over the clusters of some ways, and about what each deletion adds to it."""
        own = terms = self.a * self.e
        if ways:
            codes = clusters.of(*ways)[0]
            scores = np.bincount(codes, terms)
            own = scores[codes]
        if not ways:
            loss = groups.sums(terms * terms * (1 + 4 * self.h * fine))  # its own shift is no rise
        elif groups.are_rows:
            part = groups.sums(terms) / gap
            loss = part * (2 * groups.sums(own) - part)
        else:
            cells = clusters.met_by(groups, *ways)[0]
            part = np.bincount(cells.of_row, terms[groups.rows])
            loss = np.bincount(cells.owner, part * (2 * scores[cells.level] - part))
        rise = 2 * groups.sums(self.indirect(own)) / gap if fine else 0.0
        return float(own @ terms), rise - loss

    def _variance_growth(
        self, groups: Groups, gap: np.ndarray, clusters: Clusters, fine: bool
    ) -> np.ndarray:
        model = self.model
        if not (terms := model.variance.terms):  # also the best guess where none is declared
            alone = gap if groups.are_rows else 1.0
            df = np.maximum(model.df_resid - groups.sums(self.is_used - self.h) / alone, 1)
            dispersion = (1 - groups.sums(self.squares) / alone) * model.df_resid / df
            growth = 1 + groups.sums(self.variance_shares) / gap
            return growth if model.fixes_dispersion else growth * dispersion
        found = [self._meat_rise(groups, gap, clusters, ways, fine) for _, ways in terms]
        sums = [sign * total for (sign, _), (total, _) in zip(terms, found, strict=True)]
        rises = [sign * rise for (sign, _), (_, rise) in zip(terms, found, strict=True)]
        if sum(sums) <= 0:  # the largest term then stands for the whole
            return 1 + rises[np.argmax(sums)] / max(sums)
        return 1 + np.sum(rises, axis=0) / sum(sums)

    @np.errstate(all="ignore")  # without a row of leverage 1
    def tests(
        self, groups: Groups, before: Tests, clusters: Clusters | None, fine: bool = True
    ) -> Tests:
        """About what each deletion makes of a test; without ``clusters``, of the estimate alone.

        A group's move is Σae/(1 − Σa²), as if the other coefficients stayed where they are. Only
        ``fine`` errors allow for what a deletion does to the scores of the other rows.
        """
        model, j, stderr = self.model, self.coefficient, np.nan
        gap = self._gaps(groups)
        estimate = model.coef[j] - unit_of(model, j) * (groups.sums(self.scores) / gap)
        if clusters:
            growth = self._variance_growth(groups, gap, clusters, fine)
            stderr = model.stderr[j] * np.sqrt(np.maximum(growth, _LEAST_GROWTH))
        return Tests.from_errors(estimate, stderr, before.df)._replace(rank=before.rank)
