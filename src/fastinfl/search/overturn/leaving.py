"""A coefficient and its test without each unit in turn: by closed forms, and then by refits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from ...deletion.basis import Basis
from ...deletion.budget import clock
from ...deletion.deleter import Deleter, deleter_of
from ...deletion.deletions import Sets
from ...deletion.refits import Refit, affordable
from ...deletion.remainders import Remainders
from ...deletion.single.passes import measure_all
from ...executor import Executor
from ...lazy import cached_property
from ...model.model import Model
from ...model.selection import Status
from ...model.solution import FRAGILE
from .row_effects import RowEffects
from .units import Units

SECONDS = 10.0  # of reckoned work, beyond which only the leading entries are exact
APPROXIMATE, NO_STDERR = "approximate", "no_stderr"
_FEWEST_REFITS = 3
_WORK_A_SECOND = 1e10  # multiplications


@dataclass
class LeftOut:
    """One coefficient, with an entry for each unit."""

    model: Model
    coefficient: int
    units: Units
    first_rows: np.ndarray
    size: np.ndarray
    n: np.ndarray
    share: np.ndarray  # the partial leverage
    coef: np.ndarray
    stderr: np.ndarray
    df: np.ndarray
    status: np.ndarray  # words
    first_stage_f: np.ndarray | None  # the least, of the entries that were refitted

    @classmethod
    def roughly(cls, model: Model, coefficient: int, units: Units, run: Executor) -> "LeftOut":
        """By one step, with every status approximate."""
        effects = RowEffects.of(model, coefficient, run).by(units, run)
        sets = units.sets(model, run)
        share = np.bincount(effects.owners(units)[1], effects.a**2)
        coef, stderr = effects.estimates(units, run)[1:]
        is_idle = np.isnan(coef) & (share < model.solution.negligible**2)  # it fits itself alone
        coef[is_idle], stderr[is_idle] = model.coef[coefficient], model.stderr[coefficient]
        df = np.full(len(coef), float(model.covariance.df[coefficient]))
        return cls(
            model, coefficient, units, sets.rows[sets.starts[:-1]], sets.sizes,
            model.n - sets.sizes, share, coef, stderr, df, np.full(len(coef), APPROXIMATE, object),
            np.full(len(coef), np.nan) if model.estimator.excluded else None,
        )  # fmt: skip

    @property
    def is_exact(self) -> np.ndarray:
        return self.status != APPROXIMATE

    @property
    def moves(self) -> np.ndarray:
        return self.coef - self.model.coef[self.coefficient]

    @property
    def t(self) -> np.ndarray:
        """An exact fit has no test."""
        return self.coef / np.where(self.stderr > 0, self.stderr, np.nan)

    @cached_property
    def p_values(self) -> np.ndarray:
        return 2 * special.stdtr(self.df, -np.abs(self.t))

    def reach(self, alpha: float) -> np.ndarray:
        """Half the width of each confidence interval."""
        degrees, back = np.unique(self.df, return_inverse=True)
        return -special.stdtrit(degrees, alpha / 2)[back] * self.stderr

    def order(self) -> np.ndarray:
        """The largest move first, after the units that the coefficient cannot do without."""
        return np.argsort(-np.nan_to_num(np.abs(self.moves), nan=np.inf), kind="stable")

    def urgency(self) -> np.ndarray:
        """Each unit's best place: by its move, its share, or how far it takes |t| either way."""
        sizes = np.abs(self.t)
        places = np.full(len(sizes), len(sizes))
        for key in (-np.abs(self.moves), sizes, -sizes, -self.share):
            order = np.argsort(np.nan_to_num(key, nan=np.inf))
            places[order] = np.minimum(places[order], np.arange(len(order)))
        return np.where(np.isnan(self.coef), -1, places)

    def flips(self) -> np.ndarray:
        """Which deletions change the sign. An estimate of zero has none."""
        model, j = self.model, self.coefficient
        zero = model.sign_noise(model.solution) * model.unit_errors[j]
        return (abs(model.coef[j]) > zero) & (self.coef * np.sign(model.coef[j]) < -zero)

    def crosses(self, alpha: float) -> np.ndarray:
        """Which deletions end significance, or bring it about."""
        before = self.model.p_values[self.coefficient]
        return self.p_values >= alpha if before < alpha else (self.p_values < alpha) * (before > 0)

    def names(self, at: np.ndarray) -> np.ndarray:
        """The labels of some entries."""
        return self.units.labels_of(self.model, at if self.units.groups else self.first_rows[at])

    def put_closed_forms(self, left: Remainders) -> None:
        is_known = np.isfinite(left.coef)
        self.coef[is_known] = left.coef[is_known]
        if errors := self.model.variance.without_each(left):
            self.put_tests(np.arange(len(self.coef)), left.coef, *errors)

    def put_tests(
        self, at: np.ndarray, coef: np.ndarray, stderr: np.ndarray, df: np.ndarray
    ) -> None:
        """Take exact values, but for errors that nearly vanish: those may be only rounding."""
        sound = stderr > FRAGILE * self.model.stderr[self.coefficient]
        at = at[sound]
        self.coef[at], self.stderr[at], self.df[at] = coef[sound], stderr[sound], df[sound]
        self.status[at] = "ok"


def _read(j: int, refit: Refit) -> tuple[float, float, float, str]:
    """Whatever becomes of the other coefficients is no matter."""
    rest, status = refit.model, refit.status.name.lower()
    if not (rest and refit.estimable[j]):
        return math.nan, math.nan, math.nan, status
    if refit.status != Status.SEPARATED:
        status = NO_STDERR if np.isnan(rest.p_values[j]) else "ok"
    return rest.coef[j], rest.stderr[j], rest.covariance.df[j], status


def _read_all(found: Sequence[LeftOut], refit: Refit) -> tuple[int, Any, list[Any]]:
    rest = refit.model
    n = rest.n if rest else found[0].model.n - len(refit.rows)
    return (
        n,
        rest.weakest_first_stage if rest else math.nan,
        [_read(one.coefficient, refit) for one in found],
    )


def _moves(deleter: Deleter, units: Units, sets: Sets) -> np.ndarray:
    """The DFBETA of all units, as well as the estimator's closed forms give it."""
    if units.labels is None:
        return measure_all(deleter.model, ["dfbeta"], deleter.run)[0]["dfbeta"][sets.rows]
    found = deleter.linearized_groups(units.labels, canonical=False).found
    return deleter.one_step(found, sets).dfbeta(deleter.model)


def leave_each(
    model: Model, coefficients: Sequence[int], units: Units, run: Executor,
    seconds: float = SECONDS, deadline: float = math.inf,
) -> list[LeftOut]:  # fmt: skip
    """For each of some coefficients. They share their refits."""
    found = [LeftOut.roughly(model, j, units, run) for j in coefficients]
    sets, deleter = units.sets(model, run), deleter_of(model, run)
    is_due, has_coef = np.ones((len(found), len(sets.sizes)), bool), np.zeros(len(sets.sizes), bool)
    is_exact = model.estimator.exact and model.sigma
    if basis := Basis.of(model, sets, run) if is_exact else deleter.decorrelated(sets):
        work = seconds * _WORK_A_SECOND / len(found)
        for one, due in zip(found, is_due, strict=True):
            left = Remainders(basis, one.coefficient, np.argsort(one.urgency()), work, run)
            one.put_closed_forms(left)
            if not is_exact:
                one.status[:] = APPROXIMATE
            due[:], has_coef = ~(one.is_exact | left.passed_over), np.isfinite(left.coef)
    pending = np.flatnonzero(is_due.any(axis=0))
    if not len(pending):
        return found
    moves = cache(partial(_moves, deleter, units, sets))

    def most_urgent(among: np.ndarray, count: int) -> np.ndarray:
        """If some must stay approximate, they first get the best guess there is."""
        has_time = affordable(model, seconds) and clock() < deadline
        if len(among) > count and not has_coef[among].all() and has_time:
            for one in found:
                one.coef[among] = (model.coef - moves()[among])[:, one.coefficient]
        urgency = np.min([one.urgency()[among] for one in found], axis=0)
        return among[np.argsort(urgency, kind="stable")[:count]]

    most = max(_FEWEST_REFITS, affordable(model, seconds) // model.variance.cost(model))
    chosen = most_urgent(pending, max(most, affordable(model, seconds * deleter.speedup)))
    for at, tests in deleter.tests_without(coefficients, sets, chosen, deadline):
        for one, test in zip(found, tests, strict=True):
            one.put_tests(at, *test)
    chosen = chosen[~np.all([one.is_exact[chosen] for one in found], axis=0)]
    chosen = most_urgent(chosen, most) if len(chosen) > most else chosen
    refits = deleter.each(partial(_read_all, found), sets.each(chosen), len(chosen), deadline)
    for i, (n, strength, entries) in zip(chosen, refits, strict=False):
        for one, entry in zip(found, entries, strict=True):
            one.n[i], (one.coef[i], one.stderr[i], one.df[i], one.status[i]) = n, entry
            if one.first_stage_f is not None:
                one.first_stage_f[i] = strength
    return found
