"""Whether a single row or cluster changes the sign or the significance of a coefficient.

One pass bounds what any could do. Only the coefficients that are within reach are worked out.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import text
from ..deletion.budget import HELD_CELLS, Budget
from ..deletion.conclusions import Tests, may_change
from ..deletion.deleter import Deleter
from ..deletion.groups import Groups
from ..deletion.left_out import LeftOut, check_further, leave_each
from ..design.source import Block
from ..distributions.tails import t_upper
from ..executor import Executor
from ..measures.leave_out import unit_name, unit_phrase
from ..model.hypotheses import coefficient
from ..model.model import Model
from ..model.selection import Selection, Status
from ..model.solution import FRAGILE, Solution
from ..search.overturn.account import name_of, unsteady_test
from .coefficients import of_interest
from .pool import Pool

_FEW = 3  # units; a conclusion that more of them would each change is marginal
_ROW_SECONDS, _CLUSTER_SECONDS = 0.1, 0.3  # of reckoned work: enough to show a change, if any
_FURTHER_SECONDS = 3.0  # to show that there is none, which takes every deletion within reach
_MOST_COEFFICIENTS = 30  # a report names far fewer
_NUMBERS_A_ROW = 4  # that each coefficient holds
_MOST_TOLD = 3  # coefficients, in sentences of one kind
_DEEDS = {"lose": "ends its significance", "gain": "makes it significant", "flip": "flips its sign"}
_CONCLUSIONS = {"lose": "significance", "gain": "insignificance", "flip": "sign"}


class ClusterSums(NamedTuple):
    """Clusters by coefficients, in units where Σa² and Σe² are 1."""

    scores: np.ndarray  # Σae
    shares: np.ndarray  # Σa², the partial leverages
    squares: np.ndarray  # Σe², as one column


def _sum_block(
    way: str, solution: Solution, maps: np.ndarray, selection: Selection, inspect: bool,
    block: Block,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    used = selection.used(block, inspect)
    levels, codes = np.unique(block.further[way][used], return_inverse=True)
    with np.errstate(invalid="ignore"):  # in rows that are not in use
        values = np.einsum("ij,kj->ki", solution.columns(block)[used], maps)
    products = np.vstack([values[:-1] * values[-1], values**2])
    return levels, np.array([np.bincount(codes, line) for line in products], float).T


def sum_clusters(model: Model, way: str, coefficients: np.ndarray, run: Executor) -> ClusterSums:
    """With a line for each level of one way of clustering."""
    solution, count = model.solution, len(coefficients)
    effects = (model.coef_map / model.unit_errors[:, None])[coefficients] @ solution.whiten
    maps = np.vstack([effects, np.r_[-solution.slopes[:-1], 1.0] / solution.root_rss])
    task = partial(_sum_block, way, solution, maps, model.selection, Status.MISSING in model.unused)
    sums = np.zeros((len(model.source.factors[way].levels), 2 * count + 1))
    for levels, own in model.source.map(task, run, "Checking clusters"):
        sums[levels] += own
    return ClusterSums(*np.split(sums, [count, 2 * count], axis=1))


class Concentration(NamedTuple):
    """How many clusters carry a coefficient."""

    name: str
    way: str
    effective: float  # so many equal clusters would be as concentrated
    leader: object  # the label of the cluster with most of the information
    share: float
    are_too_few: bool
    are_few: bool  # so that only the few degrees of its t keep the test at its level

    @classmethod
    def of(
        cls, name: str, df: float, way: str, shares: np.ndarray, labels: np.ndarray, alpha: float
    ) -> "Concentration":
        """Too few, if a t with the effective degrees would pass the test over twice as often."""
        effective, leader = 1 / float(shares @ shares), int(shares.argmax())

        def is_liberal(df: float) -> bool:
            level = 2 * special.stdtr(max(effective - 1, 1e-3), -t_upper(alpha / 2, df))
            return not level <= 2 * alpha  # as well where the test has no degrees

        verdicts = is_liberal(df), is_liberal(np.inf)
        return cls(name, way, effective, labels[leader], shares[leader], *verdicts)


class DecisiveUnits(NamedTuple):
    """The rows or groups that each change one conclusion."""

    found: LeftOut
    change: str  # "lose" or "gain" significance, or "flip" an insignificant sign
    entries: np.ndarray  # the exact ones, strongest first
    total: int  # with the approximate ones

    @classmethod
    def of(cls, found: LeftOut) -> "DecisiveUnits | None":
        """A change of significance comes before that of an insignificant sign."""
        changes, after, toward = found.changes, found.after, np.sign(found.before.t)
        change, changed, strength = "flip", changes.flipped, np.abs(after.estimate)
        if found.before.p_value < found.alpha:
            change, changed, strength = "lose", changes.any, -toward * after.t
        elif (changes.gained & found.is_exact).any():
            change, changed, strength = "gain", changes.gained, np.abs(after.t)
        if not len(at := np.flatnonzero(changed & found.is_exact)):
            return None
        return cls(found, change, at[np.argsort(-strength[at])], int(changed.sum()))

    @property
    def is_marginal(self) -> bool:
        return self.total > _FEW

    @property
    def rows(self) -> np.ndarray:
        """Those that it rests on, if its units are rows."""
        are_few_rows = self.found.groups.are_rows and not self.is_marginal
        return self.found.groups.rows[self.entries[: _FEW if are_few_rows else 0]]


class InfluentialGroup(NamedTuple):
    """A group whose deletion moves an estimate by clearly over a standard error."""

    found: LeftOut
    entry: int
    move: float  # in standard errors

    @classmethod
    def of(cls, found: LeftOut) -> "InfluentialGroup | None":
        """One of G equal clusters moves it by a clustered error at most."""
        error = found.before.stderr or np.nan
        moves = np.nan_to_num(np.abs(found.moves) / error) * found.is_exact
        entry = int(moves.argmax())
        return cls(found, entry, moves[entry]) if moves[entry] > 1 + 1 / len(moves) else None


def is_undecided(found: LeftOut) -> bool:
    """Whether no deletion was shown to change a test's verdict, though one still may."""
    is_shown = (found.changes.any & found.is_exact).any()
    return bool(np.isfinite(found.before.t) and not is_shown and found.unchecked.any())


@dataclass
class Stability:
    """What single units do to the coefficients of interest."""

    decisive: list[DecisiveUnits] = field(default_factory=list)  # by clusters first
    influential: InfluentialGroup | None = None
    concentrated: list[Concentration] = field(default_factory=list)  # in too few clusters
    skipped: set[int] = field(default_factory=set)  # coefficients that one unit may decide


class _StabilityCheck:
    """Fills in a `Stability`."""

    def __init__(self, deleter: Deleter, alpha: float) -> None:
        self.deleter, self.model, self.alpha = deleter, deleter.model, alpha
        self.chosen, self.found = np.flatnonzero(of_interest(self.model)), Stability()

    def _largest_moves(self, moves: np.ndarray) -> np.ndarray:
        """In standard errors, or where there is none in classical ones."""
        model = self.model
        errors = np.where(model.stderr > 0, model.stderr, model.sigma * model.unit_errors)
        per_error = model.unit_errors * model.solution.root_rss / errors
        return np.abs(moves).max(axis=0, initial=0.0) * per_error[self.chosen]

    def _at_risk(self, moves: np.ndarray, shares: np.ndarray, ways: tuple[str, ...]) -> np.ndarray:
        """The units are the clusters of ``ways``, or without any the rows."""
        model, of_scores = self.model, 2 * moves
        if ways == model.variance.ways:  # a whole score goes, and the move only shifts the others
            of_scores *= np.minimum(1.0, moves + np.sqrt(model.named_rank * shares))
        before = Tests.of_coefficients(model, self.chosen)
        return may_change(model, before, moves, shares, self.alpha, of_scores)

    def leave_out(self, chosen: np.ndarray, role: str | None = None) -> None:
        """Each level of the factor in some role, or else each row."""
        model, deleter, stability = self.model, self.deleter, self.found
        most = min(_MOST_COEFFICIENTS, HELD_CELLS // (_NUMBERS_A_ROW * model.n_rows))
        stability.skipped |= set(chosen[most:].tolist())
        if not (quantities := [coefficient(model, j) for j in chosen[:most]]):
            return
        groups = Groups.clusters(model, role, deleter.run) if role else deleter.single_rows
        budget = Budget(_CLUSTER_SECONDS if role else _ROW_SECONDS)
        found = leave_each(deleter, quantities, groups, self.alpha, budget)
        check_further(deleter, list(filter(is_undecided, found)), Budget(_FURTHER_SECONDS))
        stability.skipped |= {int(one.quantity.used[0]) for one in found if is_undecided(one)}
        stability.decisive += filter(None, map(DecisiveUnits.of, found))
        if role:
            known = filter(None, [stability.influential, *map(InfluentialGroup.of, found)])
            stability.influential = max(known, key=lambda one: one.move, default=None)

    def clusters(self, way: str) -> None:
        model, chosen = self.model, self.chosen
        scores, shares, squares = sum_clusters(model, way, chosen, self.deleter.run)
        labels = model.source.factors[way].levels
        for j, own in zip(chosen, shares.T, strict=True):
            name, df = model.names[j], model.covariance.df[j]
            if (one := Concentration.of(name, df, way, own, labels, self.alpha)).are_too_few:
                self.found.concentrated.append(one)
        moves = self._largest_moves(scores / np.maximum(1 - shares, FRAGILE))
        at_risk = self._at_risk(moves, shares.max(axis=0) + squares.max(), (way,))
        self.leave_out(chosen[at_risk | (2 * moves > 1)], way)

    def rows(self, pool: Pool) -> None:
        model, root_rss = self.model, self.model.solution.root_rss
        directions = (model.coef_map / model.unit_errors[:, None])[self.chosen, model.first_named :]
        a = pool.held.q @ directions.T
        of_rss = (pool.e * pool.steps).max(initial=0.0) / root_rss**2
        shares = np.square(a).max(axis=0, initial=0.0) + of_rss
        moves = self._largest_moves(a * pool.steps[:, None] / root_rss)
        self.leave_out(self.chosen[self._at_risk(moves, shares, ())])


def check_stability(deleter: Deleter, pool: Pool, alpha: float) -> Stability:
    """``pool`` is that of the fit to all rows."""
    check = _StabilityCheck(deleter, alpha)
    for way in deleter.model.variance.ways:
        check.clusters(way)
    for term in deleter.model.random_terms:
        check.leave_out(check.chosen, term.role)
    check.rows(pool)
    return check.found


def noun_of(found: LeftOut) -> str:
    groups = found.groups
    return "cluster" if groups.are_clusters and groups.noun == "group" else groups.noun


def _goes(found: LeftOut, entry: int) -> str:
    return f"goes from {found.before.describe()} to {found.after.pick(entry).describe()}"


def tell_decisive(units: DecisiveUnits) -> str:
    """A marginal result, or one that rests on a single unit."""
    found, change, entries, total = units
    name, deed = name_of(found.quantity, 30), _DEEDS[change]
    first, goes = unit_phrase(found, entries[:1]), _goes(found, entries[0])
    said = [] if change == "flip" else unsteady_test(found.model, found.quantity)
    if units.is_marginal:
        unsigned = "near zero" if found.quantity.is_linear else "of no certain sign"
        state = unsigned if change == "flip" else "marginal"
        count = f"{total:,}" if found.is_exact.all() else f"about {total:,}"
        said.append(
            f"The result for {name} is {state}: deleting any one of {count} {noun_of(found)}s "
            f"{deed}. Without {first}, which does most, it {goes}."
        )
    else:
        rests = f"The {_CONCLUSIONS[change]} of {name} rests on {first}"
        said.append(f"{rests}: without it, {name} {goes}.")
        if len(entries) > 1:
            said.append(f"Deleting {unit_phrase(found, entries[1:])} also {deed}.")
    return " ".join(said)


def tell_influential(group: InfluentialGroup) -> str:
    found, unit = group.found, unit_phrase(group.found, np.array([group.entry]))
    return (
        f"One {noun_of(found)} weighs much: without {unit}, {name_of(found.quantity, 30)} "
        f"{_goes(found, group.entry)}, by {group.move:,.1f} standard errors."
    )


def tell_concentration(model: Model, one: Concentration) -> str:
    """The effective number of clusters, as a warning if they are too few."""
    name = text.printable(one.name, 30)
    ways, factor = model.variance.ways, model.source.factors[one.way].name
    count, leader = model.covariance.clusters[ways.index(one.way)], unit_name(one.leader, factor)
    kind = f"{text.printable(factor, 30)} " if len(ways) > 1 else ""
    facts = (
        f"{count:,} {kind}clusters count as {one.effective:,.1f} of equal weight, "
        f"and {leader} has {one.share:.{0 if one.share > 0.1 else 1}%} of the information"
    )
    if one.are_too_few:
        return (
            f"The clustered test of {name} is not valid, since too few clusters carry it: the "
            f"{facts}. Its p-value may be far too small."
        )
    if one.are_few:
        return f"The {facts} on {name}. With so few, the test is valid only if they are all alike."
    enough = "this way of clustering" if kind else "a clustered test"
    return f"The {facts} on {name}. That is enough for {enough}."


def _is_grave(units: DecisiveUnits) -> bool:
    return units.change == "lose" or (units.change == "gain" and not units.is_marginal)


def _some(names: list[str]) -> str:
    return text.listed([text.printable(name, 30) for name in names[:6]], len(names))


def tell_stability(model: Model, stability: Stability) -> tuple[list[str], list[str]]:
    """The findings on single units, and the lesser ones on marginal results."""
    gravest: dict[str, DecisiveUnits] = {}
    for one in sorted(stability.decisive, key=lambda u: (not _is_grave(u), u.change != "lose")):
        gravest.setdefault(one.found.quantity.name, one)
    told, untold = list(gravest.values())[:_MOST_TOLD], list(gravest)[_MOST_TOLD:]
    grave = []
    for way in model.variance.ways:
        if few := [one for one in stability.concentrated if one.way == way]:
            grave.append(tell_concentration(model, few[0]))
        if others := [one.name for one in few[1:]]:
            grave[-1] += f" The same holds for {_some(others)}."
    grave += [tell_decisive(one) for one in told if _is_grave(one)]
    grave += [tell_influential(stability.influential)] if stability.influential else []
    lesser = [tell_decisive(one) for one in told if not _is_grave(one)]
    if untold:
        lesser.append(f"One deletion also changes the verdict on {_some(untold)}.")
    return grave, lesser
