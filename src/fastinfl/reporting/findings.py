"""Puts a survey into plain words, the gravest finding first."""

import math
import re

import numpy as np

from .. import text
from ..outlier_detection.bulk import CUT
from ..outlier_detection.far import values_of
from ..outlier_detection.faults import Fault
from ..outlier_detection.outlying import OutlierVerdict
from ..table import Table
from ..text import listed
from . import influential as noise
from .caveats import caveats, describe_faults, skipped_checks
from .coefficients import INTERCEPTS, Comparison, of_interest
from .influential import InfluentialSets, RankedSet
from .levels import tell_level
from .naming import Namer
from .stability import tell_stability
from .strength import tell_strengths
from .survey import Survey

SIZE_WORDS = {1: "row", 2: "pair", 3: "triple"}
_SMALLEST_P = 1e-20  # that is spelled out, since no model is true to more digits


def cook(value: float) -> str:
    """A Cook's distance."""
    return f"{value:.2f}" if 0.1 <= value < 1000 else f"{value:.3g}"


def chance(p: float) -> str:
    """What follows "p" in a sentence."""
    return f"< {_SMALLEST_P:g}" if p < _SMALLEST_P else text.p_value(p)


def as_given(value: float) -> str:
    """A value of the data. Large ones are spelled as the numbers beside them are."""
    return text.cell(value) if 1e6 <= abs(value) < 1e9 else f"{value:.6g}"


def beside(value: float, other: float) -> str:
    """A number, with enough digits to show how it differs from another."""
    if not 0 < abs(value - other) < abs(value) / 100:
        return text.cell(value)
    return f"{value:.{2 - math.floor(math.log10(abs(1 - other / value)))}g}"


def _any_one(phrase: str, count: int) -> str:
    return f"any one of {phrase}" if count > 1 else phrase


def basis_of(found: OutlierVerdict) -> str:
    """The distribution that a verdict rests on."""
    return found.distribution.name if found.distribution else "the data's own tail"


class _Findings:
    """The findings of one survey. Each method gives none, one or a few."""

    def __init__(self, survey: Survey, found: OutlierVerdict, table: Table, name: Namer) -> None:
        self.survey, self.model, self.found = survey, survey.model, found
        self.table, self.name = table, name

    def _coefficient(self, j: int) -> str:
        return text.printable(self.model.names[j], 24)

    def _usual(self, column: int) -> str:
        low, high = self.survey.usual.low[column], self.survey.usual.high[column]
        return f"{beside(low, high)} to {beside(high, low)}"

    def _example(self, row: int, lead: str) -> str:
        """A row's own numbers."""
        at, usual = int((self.table["row"] == row).argmax()), self.survey.usual
        observed, expected = self.table["observed"][at], self.table["expected"][at]
        suggested = beside(expected, observed)
        said = f"{lead} has {as_given(observed)} where the other rows suggest {suggested}."
        values = values_of(self.survey.fits, np.array([row]))
        if (j := int(usual.furthest(values)[0])) >= 0:
            column = text.printable(self.model.spec.source.names[j], 24)
            said += (
                f" Its {column} is far out: {as_given(values[0, j])}, where most rows have "
                f"{self._usual(j)}."
            )
            response = self.name.shorten(self.model.source.response)
            if usual.seems_swapped(values[0], j):
                said += f" Were its {column} and {response} swapped?"
        return said

    def _worst_of(self, rows: np.ndarray) -> str:
        lead = "It" if len(rows) == 1 else f"The worst, {self.name.phrase(rows[:1])},"
        return self._example(rows[0], lead)

    def outliers(self) -> list[str]:
        if not len(rows := self.found.outliers):
            return []
        lead, verb = ("Outlier", "lies") if len(rows) == 1 else ("Outliers", "lie")
        p = chance(self.table["p_value"][np.isin(self.table["row"], rows)].max())
        if self.found.distribution:
            evidence = f"p {p}" if len(rows) == 1 else f"p {p} for the least of them"
        else:
            evidence = f"p {p} for the gap behind {'it' if len(rows) == 1 else 'them'}"
        said = (
            f"{lead}: {self.name.phrase(rows)} {verb} too far from the fit for chance, judged by "
            f"{basis_of(self.found)} ({evidence}, allowing for {self.model.n:,} rows). "
        ) + self._worst_of(rows)
        if len(rows) > max(10, self.model.n / 10):
            said += " So many may be a kind of their own that the model lacks a term for."
        return [said]

    def doubtful(self) -> list[str]:
        said, tied = [], np.isin(self.found.doubtful, self.found.tied)
        if len(rows := self.found.doubtful[~tied]):
            verb = "stands" if len(rows) == 1 else "stand"
            said.append(
                f"Doubtful: {self.name.phrase(rows)} {verb} off the fit, though not beyond doubt "
                f"at level {self.survey.alpha:g}. {self._worst_of(rows)}"
            )
        if tied.any():
            said.append(
                f"Doubtful: {self.name.phrase(self.found.tied)} disagree within their levels, and "
                "no other row there can tell which of them is wrong."
            )
        return said

    def far_out(self) -> list[str]:
        said, model = [], self.model
        for (rows, column, values), j, rest, _ in self.survey.gross:
            low, high = values.min(), values.max()
            has, them = ("has", "it") if len(rows) == 1 else ("have", "them")
            span = as_given(low) if low == high else f"{as_given(low)} to {as_given(high)}"
            said.append(
                f"Far out in {self._coefficient(j)}: {self.name.phrase(rows)} {has} {span}, where "
                f"most rows have {self._usual(column)}. "
                f"Without {them} its coefficient is {text.cell(rest.coef[j])} (standard error "
                f"{text.cell(rest.stderr[j])}), not {text.cell(model.coef[j])} "
                f"({text.cell(model.stderr[j])})."
            )
            if low == high and re.fullmatch(r"-?(9+[789]|88+|77+)", f"{low:.12g}"):
                said[-1] += f" If {span} is a code for missing, leave such rows out."
        return said

    def separation(self) -> list[str]:
        if not len(rows := self.survey.separating.rows):
            return []
        return [
            f"Separation: without {_any_one(self.name.phrase(rows), len(rows))} the "
            "data are separated. The predictors then tell some outcomes perfectly, as when a "
            "category loses its only event, and a coefficient has no finite estimate."
        ]

    def _distance(self, leader: RankedSet, several: bool = False) -> str:
        partial = "partial " if self.model.distance.startswith("partial") else ""
        said = f"{partial}Cook's distance {'up to ' if several else ''}{cook(leader.cooks_d)}"
        if not self.model.estimator.by_one_step:
            return said
        return f"{said} by a refit, {cook(leader.one_step)} {self.model.estimator.shortcut}"

    def _influential(self, found: InfluentialSets, among: str) -> str:
        leader, rows = found.named[0], self.name.phrase(found.rows)
        if (size := len(leader.rows)) == 1:
            verb = "moves" if len(found.named) == 1 else "each move"
            claim = f"Influential{among}: {rows} {verb} the coefficients far"
        else:
            claim = f"Influential together{among}: {rows} move the coefficients far as a set"
        limit = found.limits.get(size)
        bar = f"; {1 - noise.LEVEL:.0%} of noise stays under {cook(limit)}" if limit else ""
        return f"{claim} ({self._distance(leader, len(found.named) > 1)}{bar})."

    def influence(self) -> list[str]:
        survey, among = self.survey, " among the other rows" if len(self.survey.aside) else ""
        rows, partners = survey.influence.rows, survey.partners
        larger = [self._influential(partners, "")] if partners else []
        if not len(rows) or (len(rows) > 1 and partners and np.isin(rows, partners.rows).all()):
            return larger
        return [self._influential(survey.influence, among), *larger]

    def leaning(self) -> list[str]:
        """Rows that the fit rests on, though they are no suspects."""
        said, survey = [], self.survey
        if leader := survey.leaned_on:
            fit = "The fit of the other rows" if len(survey.aside) else "The fit"
            them, wrong = ("it", "it is") if len(leader.rows) == 1 else ("them", "they are")
            said.append(
                f"{fit} leans on {self.name.phrase(leader.rows)}: without {them} the coefficients "
                f"move far ({self._distance(leader)}). That does not show that {wrong} wrong."
            )
        if len(rows := survey.separating.together):
            said.append(
                f"Without {self.name.phrase(rows)} together the data are separated, so a "
                "coefficient owes its finite estimate to these few."
            )
        return said

    def no_outlier(self, is_calm: bool) -> str:
        basis = f"judged by {basis_of(self.found)} at level {self.survey.alpha:g}"
        if is_calm:
            found = "" if self.survey.complete else "was found that "
            return (
                f"Nothing stands out: no row is an outlier, {basis}, and no row, pair or triple "
                f"{found}moves the coefficients far."
            )
        if (
            self.found.distribution
            or self.found.values
            or len(self.found.doubtful)
            or not len(self.table)
        ):
            return f"No outlier: no row was shown to lie too far from the fit, {basis}."
        worst = self.table["row"][:1]
        return (
            f"No outlier: the largest errors form a tail with no gap in it, {basis}. "
            + self._example(worst[0], f"The worst, {self.name.phrase(worst)},")
        )

    def large_distances(self) -> list[str]:
        survey = self.survey
        if not len(rows := survey.large_cooks_d) or (survey.leaned_on and not len(survey.aside)):
            return []
        distance = survey.pool.screens[self.model.distance]
        most = distance[self.model.distance][distance["row"] == rows[0]][0] * survey.per_spread**2
        one, estimator = len(rows) == 1, self.model.estimator
        how = f" {estimator.shortcut}" if estimator.by_one_step else ""
        return [
            f"In the fit of all rows, {self.name.phrase(rows)} {'has' if one else 'have'} a large "
            f"Cook's distance{how} ({'' if one else 'up to '}{cook(most)}), though "
            f"{'it is no suspect' if one else 'they are no suspects'}."
        ]

    def large_dfbetas(self) -> list[str]:
        if not (large_dfbetas := self.survey.large_dfbetas):
            return []
        moves = [
            f"{self.name.phrase(np.array([row]))} ({self._coefficient(j)}, {move:+.1f})"
            for row, j, move in large_dfbetas
        ]
        which = _any_one(listed(moves), len(moves))
        said = f"Deleting {which} moves a coefficient by over a standard error."
        if len(rows := self.survey.swamped):
            said += (
                f" For {self.name.phrase(rows)} that is so only while the suspects bend the fit."
            )
        return [said]

    def _most_moved(self, moves: np.ndarray, main: np.ndarray) -> str:
        """A lesser term is named too if it moves further, and by over a standard error."""

        def by(j: int) -> str:
            size = f"{sizes[j]:,.0f}" if 99 < sizes[j] < 1e9 else f"{sizes[j]:.2g}"
            return f"{self._coefficient(j)}, by {size}"

        sizes, slopes = np.abs(moves), self.model.shown & ~np.isin(self.model.names, INTERCEPTS)
        first, furthest = (int(np.argmax(np.where(mask, sizes, -1))) for mask in (main, slopes))
        if not sizes[first]:
            return ""
        other = slopes[furthest] and sizes[furthest] > max(1, sizes[first])
        lesser = f"; of the other terms, {by(furthest)}" if other else ""
        return f" Most moved is {by(first)} standard errors{lesser}."

    def conclusions(self) -> list[str]:
        """Which coefficients the suspects turn around, or carry across the level."""
        if not (refit := self.survey.comparison):
            too_few = "Too few rows would be left without the suspects."
            return [too_few] if len(self.survey.aside) else []
        model, alpha, main = self.model, self.survey.alpha, of_interest(self.model)
        changes, parts = Comparison.between(model, refit, alpha), []
        wording = {
            "change sign": changes.flipped,
            "lose significance": changes.lost,
            "become significant": changes.gained,
            "cannot be estimated": changes.inestimable,
            "cannot be tested": changes.untestable,
        }
        for change, mask in wording.items():
            names = [self._coefficient(j) for j in np.flatnonzero(mask & main).tolist()]
            if len(names) == 1 and not change.startswith("cannot"):
                change = change.replace(" ", "s ", 1)
            if names:
                parts.append(f"{listed(names)} {change}")
        lesser = np.flatnonzero(np.any(list(wording.values()), axis=0) & ~main).tolist()
        parts = parts or [f"no {'main ' if lesser else ''}coefficient gains or loses significance"]
        errors = "" if model.variance.is_classical else f", {model.variance.name} errors"
        rows = self.name.briefly(refit.rows)
        said = f"Without {rows}, {'; '.join(parts)} (level {alpha:g}{errors})."
        said += self._most_moved(changes.moves, main)
        if lesser := [j for j in lesser if model.names[j] not in INTERCEPTS]:
            names = [self._coefficient(j) for j in lesser[:3]]
            said += f" Of the other terms, the verdict changes on {listed(names, len(lesser))}."
        return [said]


def findings(survey: Survey, table: Table, name: Namer) -> list[str]:
    """The sentences that lead a report. The first is the verdict."""
    if not survey.model.sigma:
        return ["The fit is exact up to rounding, so no row can be judged. Is y computed from X?"]
    if not (found := survey.outlying):
        return ["There are too few rows to judge any of them.", *caveats(survey, name)]
    tell, fault = _Findings(survey, found, table, name), describe_faults(survey.model, found)
    gross = tell.outliers() + tell.far_out() + tell.separation()
    resting, marginal = tell_stability(survey.model, survey.stability)
    weak, strong = tell_strengths(survey.strengths)
    weak += map(tell_level, survey.influential_levels)
    suspect, leaning = weak + tell.doubtful() + tell.influence(), resting + tell.leaning()
    is_calm = not (gross or suspect or leaning or marginal or fault or survey.large_dfbetas)
    is_calm &= not len(survey.lone)
    is_calm &= bool(found.distribution) or not found.bulk.sizes.max(initial=0.0) > CUT
    clear = (
        []
        if len(found.outliers)
        else [tell.no_outlier(is_calm and not skipped_checks(survey, name))]
    )
    # A wrong mean or dispersion bears on every other finding. A remark on the errors does not.
    is_grave = any(one.kind in (Fault.CURVE, Fault.DISPERSION) for one in found.faults)
    if is_grave and not gross:
        said = [f"Check the model first: {fault} {clear[0]}", *suspect, *leaning]
    else:
        remark, rest = [f"On the model: {fault}"] if fault else [], suspect + leaning + clear
        said = gross + (remark + rest if is_grave else rest + remark)
    said += strong + marginal + tell.large_distances() + tell.large_dfbetas() + tell.conclusions()
    return said + caveats(survey, name)
