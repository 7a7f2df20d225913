"""Quantities and their tests without each group in turn, and how much of that is exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.hypotheses import Quantity
from ..model.model import Model
from ..model.selection import STATUS_NAMES, Status
from .budget import Budget
from .conclusions import Changes, Tests, may_change
from .deleter import Deleter
from .groups import Groups
from .influence import Influence
from .leave_out_fits import LeaveOutFits
from .refine import refine
from .refits import Refit
from .rows import unit_of
from .single.extremes import among_largest

SECONDS = 10.0  # of reckoned work: about as long as a user waits for a table
APPROXIMATE, NO_STDERR = "approximate", "no_stderr"
_LEADING = 8  # groups by each of four keys: a screenful, and two batches of passes
_MANY = 10_000  # groups, among which one shifts the others' scores by about a ten-thousandth
_FEWEST = 3  # refits, whatever they cost, since sentences name up to three groups


@dataclass
class LeftOut:
    """One quantity, with an entry for each group."""

    model: Model
    quantity: Quantity
    groups: Groups
    alpha: float
    before: Tests  # of the whole fit
    after: Tests
    n: np.ndarray
    share: np.ndarray  # the partial leverage
    is_within_reach: np.ndarray  # of changing the conclusion, by the first guess
    is_exact: np.ndarray
    codes: np.ndarray
    first_stage_f: np.ndarray | None  # the least, of the entries that were refitted

    @classmethod
    def roughly(
        cls, deleter: Deleter, quantity: Quantity, before: Tests, groups: Groups, alpha: float,
        rows: Influence, fine: bool,
    ) -> "LeftOut":  # fmt: skip
        """To first order. ``rows`` is the influence on the quantity's linearization."""
        model, influence, count = deleter.model, deleter.influence(groups, rows), len(groups)
        own = Tests.of_coefficients(rows.model, rows.coefficient)
        after = influence.tests(groups, before, deleter.clusters, fine)
        share, squares = groups.sums(influence.a**2), groups.sums(influence.e**2)
        is_idle = np.isnan(after.estimate) & (share < model.solution.negligible**2)
        for values, whole in zip(after[:3], own, strict=False):  # it fits itself alone
            values[is_idle] = whole
        with np.errstate(all="ignore"):
            moves = np.abs(after.estimate - own.estimate) / own.stderr
            if quantity.is_joint:  # any contrast may move, by at most √(Σh·Σe²)/(1 − Σh)
                h, unit = groups.sums(influence.h), unit_of(rows.model, rows.coefficient)
                moves = np.sqrt(h * squares) / np.maximum(1 - h, 0) * unit / own.stderr
        is_near = may_change(model, before, moves, share + squares, alpha)
        if quantity.is_joint:
            after.estimate[:] = after.stderr[:] = np.nan
        after = after._replace(
            df=np.full(count, float(before.df)), rank=np.full(count, before.rank)
        )
        return cls(
            model, quantity, groups, alpha, before, after, model.n - groups.sizes, share, is_near,
            np.zeros(count, bool), np.zeros(count, np.uint8),
            np.full(count, np.nan) if model.estimator.excluded else None,
        )  # fmt: skip

    @property
    def values(self) -> np.ndarray:
        return self.after.value if self.quantity.is_joint else self.after.estimate

    @property
    def moves(self) -> np.ndarray:
        return self.values - self.before.value

    @property
    def changes(self) -> Changes:
        return Changes.between(self.before, self.after, self.alpha)

    @property
    def unchecked(self) -> np.ndarray:
        """The entries that may change the conclusion, and are not exact."""
        return ~self.is_exact & (self.is_within_reach | self.changes.any)

    def status(self, at: Any = slice(None)) -> np.ndarray:
        """In words."""
        words, is_ok = STATUS_NAMES[self.codes[at]], self.codes[at] == Status.OK
        words[is_ok & np.isnan(self.after.t[at])] = NO_STDERR
        words[~self.is_exact[at]] = APPROXIMATE
        return words

    def order(self) -> np.ndarray:
        """The largest move first, after the groups that the quantity cannot do without."""
        return np.argsort(-np.nan_to_num(np.abs(self.moves), nan=np.inf), kind="stable")

    def names(self, at: np.ndarray) -> np.ndarray:
        return self.groups.labels(self.model, at)

    def urgency(self, among: np.ndarray) -> np.ndarray:
        """Each entry's best place by its move, its share, or how far it takes |t| either way.

        It is infinite for those that neither lead nor may change the conclusion.
        """
        sizes, is_lost = np.abs(self.after.t[among]), np.isnan(self.values[among])
        keys = np.abs(self.moves[among]), -sizes, sizes, self.share[among]
        keys = tuple(np.nan_to_num(key, nan=-np.inf) for key in keys)
        matters = self.unchecked[among] | is_lost
        for key in keys:
            matters[among_largest(key, _LEADING)] = True
        at, places = np.flatnonzero(matters), np.full(len(among), np.inf)
        for key in keys:
            order = at[np.argsort(-key[at], kind="stable")]
            places[order] = np.minimum(places[order], np.arange(len(order)))
        return np.where(is_lost, -1, places)

    def read(self, refit: Refit) -> tuple[Tests, Status]:
        """Whatever becomes of the other coefficients is no matter."""
        rest = refit.model
        if not (rest and self.quantity.is_estimable(self.model, rest)):
            return Tests(math.nan, math.nan, math.nan, math.nan), refit.status
        status = Status.SEPARATED if refit.status == Status.SEPARATED else Status.OK
        return Tests.of(self.quantity, rest), status

    def put(self, at: np.ndarray, tests: Tests, is_known: np.ndarray) -> None:
        for values, found in zip(self.after, tests.pick(is_known), strict=True):
            values[at[is_known]] = found


class _Tested:
    """A `Record` of several quantities, which share their refits."""

    fewest = _FEWEST

    def __init__(self, found: Sequence[LeftOut]) -> None:
        self._found = found

    def pending(self) -> np.ndarray:
        return np.flatnonzero(~np.all([one.is_exact for one in self._found], axis=0))

    def leading(self, among: np.ndarray) -> np.ndarray:
        urgency = np.min([one.urgency(among) for one in self._found], axis=0)
        at = np.flatnonzero(urgency < np.inf)
        return among[at[np.argsort(urgency[at], kind="stable")]]

    def read(self, fits: LeaveOutFits | Refit) -> Any:
        if not isinstance(fits, Refit):
            return [fits.tests(one.quantity, one.before) for one in self._found]
        rest = fits.model
        n = rest.n if rest else self._found[0].model.n - len(fits.rows)
        return (
            n,
            rest.weakest_first_stage if rest else None,
            [one.read(fits) for one in self._found],
        )

    def _put_refit(self, at: np.ndarray, n: int, strength: float | None, entries: Any) -> None:
        for one, (tests, status) in zip(self._found, entries, strict=True):
            one.put(at, tests, np.ones(1, bool))
            one.n[at], one.codes[at], one.is_exact[at] = n, status, True
            if one.first_stage_f is not None and strength is not None:
                one.first_stage_f[at] = strength

    def put(self, at: np.ndarray, found: Any, is_rough: bool) -> None:
        if isinstance(found, tuple):
            return self._put_refit(at, *found)
        for one, tests in zip(self._found, found, strict=True):
            is_open, guess = ~one.is_exact[at], one.after.pick(at)
            tests = tests._replace(df=guess.df) if is_rough else tests
            has_test = np.isfinite(tests.t) & ~np.isnan(tests.df)
            one.put(at, tests, is_open & has_test)
            one.is_exact[at] |= has_test & (not is_rough)
            untested = is_open & ~has_test & np.isfinite(tests.estimate)  # its error stays a guess
            one.put(at, Tests.from_errors(tests.estimate, guess.stderr, guess.df), untested)


class _Unchecked(_Tested):
    """The same, for the entries that may change a conclusion."""

    def pending(self) -> np.ndarray:
        return np.flatnonzero(np.any([one.unchecked for one in self._found], axis=0))


def check_further(deleter: Deleter, found: Sequence[LeftOut], budget: Budget) -> None:
    """Spend more on the ``unchecked`` entries of what `leave_each` gave."""
    if found:
        groups, directions = found[0].groups, sum(one.before.rank for one in found)
        methods = deleter.methods(groups, directions, budget)
        refine(_Unchecked(found), groups, methods, budget, deleter.run)


def leave_each(
    deleter: Deleter,
    quantities: Sequence[Quantity],
    groups: Groups,
    alpha: float,
    budget: Budget,
    rows: Influence | None = None,
) -> list[LeftOut]:
    """For some quantities of the deleter's model. Any ``rows`` are an influence in that model."""
    wholes = [Tests.of(quantity, deleter.model) for quantity in quantities]
    methods, found = deleter.methods(groups, sum(one.rank for one in wholes), budget), []
    exact = max(budget.affords(one.cost) for one in methods if not one.is_rough)
    fine = exact < len(groups) < _MANY and not groups.are_rows  # guesses that stay get two passes
    for quantity, before in zip(quantities, wholes, strict=True):
        model, j = quantity.as_coefficient(deleter.held)
        rows = rows.on(model, j) if rows else deleter.influence_class.of(model, j, deleter.run)
        found.append(LeftOut.roughly(deleter, quantity, before, groups, alpha, rows, fine))
    del rows
    refine(_Tested(found), groups, methods, budget, deleter.run)
    return found
