"""Puts a survey into plain words."""

import re

import numpy as np

from .. import text
from ..diagnosis import faults as trouble
from ..diagnosis import noise
from ..diagnosis.clusters import InfluentialCluster, skips_clusters
from ..diagnosis.far import Gross
from ..diagnosis.faults import Fault, Kind
from ..diagnosis.influential import InfluentialSets
from ..diagnosis.survey import MOST_MOVERS, Changes, Survey
from ..model.model import Model
from .naming import Namer, listed

SIZE_WORDS = {1: "row", 2: "pair", 3: "triple"}
MANY_LEVELS = "The levels are too many to search all rows, so only the most extreme were tested."
_FAULTS = {
    Kind.CURVE: "it misses a curve",
    Kind.SPREAD: "the variance is unequal",
    Kind.SKEW: "the errors are skewed",
    Kind.TAILS: "the errors have heavy tails",
    Kind.FAR_ROWS: "the errors have heavy tails",
}


def cook(value: float) -> str:
    """A Cook's distance."""
    return f"{value:.2f}" if 0.1 <= value < 1000 else f"{value:.3g}"


def _sign_of(fault: Fault) -> str:
    column = text.printable(fault.column, 24) if fault.column else "the fitted value"
    match fault.kind:
        case Kind.CURVE:
            return f"the square of {column} would take {fault.size:.0%} off the squared error"
        case Kind.SPREAD:
            end, ratio = "high" if fault.size > 1 else "low", max(fault.size, 1 / fault.size)
            return f"the errors are {ratio:.1f} times as large where {column} is {end}"
        case Kind.SKEW:
            return f"the skewness is {fault.size:.1f}"
        case Kind.TAILS:
            return f"the excess kurtosis is {fault.size:.1f}"
        case Kind.FAR_ROWS:
            return f"{fault.size:.1%} of the rows trail off beyond 4 standard deviations"


def _trouble(survey: Survey) -> list[str]:
    if not (faults := survey.trouble.faults):
        return []
    said = [
        f"Check the model first: {listed([_FAULTS[fault.kind] for fault in faults])}.",
        f"The signs: {'; '.join(map(_sign_of, faults))} (level {trouble.LEVEL:g}). A transformed "
        "response, a further term or weights may mend that.",
    ]
    kind = survey.model.variance.name
    if kind != "classical" and any(fault.kind is Kind.SPREAD for fault in faults):
        allowed = (
            f"The {kind} standard errors allow for unequal variance; the outlier tests do not."
        )
        if len(faults) == 1:
            said = [f"The variance is unequal: {_sign_of(faults[0])} (level {trouble.LEVEL:g})."]
        said.append(allowed)
    if survey.passed_over:
        said.append(
            f"Tests that trust the model would name {survey.passed_over:,} rows that trail off "
            "from the rest with no gap. They are not counted as errors here."
        )
    return said


def _outliers(survey: Survey, name: Namer) -> list[str]:
    found, said = survey.detection, []
    assert found is not None
    if len(rows := survey.outliers):
        lead, verb = ("Outlier", "lies") if len(rows) == 1 else ("Outliers", "lie")
        said.append(
            f"{lead}: {name.phrase(rows)} {verb} too far from the fit for chance "
            f"(p {text.p_value(found.p_value)}, held to {survey.alpha:g})."
        )
    tied = np.isin(survey.doubtful, found.tied)
    if tied.any():
        said.append(
            f"Doubtful: {name.phrase(survey.doubtful[tied])} disagree within their levels, and no "
            "other row there can tell which of them is wrong."
        )
    if len(rows := survey.doubtful[~tied]):
        verb = "stands" if len(rows) == 1 else "stand"
        said.append(
            f"Doubtful: {name.phrase(rows)} {verb} off the fit of the other rows, though not "
            f"beyond doubt (held to {found.doubt_level:g}, not to {survey.alpha:g})."
        )
    return said


def _influence(pull: InfluentialSets, among: str, name: Namer) -> list[str]:
    said, partial = [], "" if pull.measure == "cooks_d" else "partial "
    for size, rows in pull.named.items():
        leader, upto = pull.leaders[size], "up to " if len(rows) > size else ""
        evidence = (
            f"{partial}Cook's distance {upto}{cook(leader.cooks_d)}; "
            f"{1 - noise.LEVEL:.0%} of noise stays under {cook(pull.limits[size])}"
        )
        if size == 1:
            verb = "moves" if len(rows) == 1 else "each move"
            claim = f"Influential{among}: {name.phrase(rows)} {verb} the coefficients far"
        else:
            best = "the most influential" if leader.proved else "an influential"
            claim = (
                f"Influential together: {name.phrase(rows)} are {best} {SIZE_WORDS[size]}{among}"
            )
        said.append(f"{claim} ({evidence}).")
    return said


def far_out(model: Model, gross: list[Gross], name: Namer) -> list[str]:
    """Gross values of a predictor, and its coefficient without them."""
    said = []
    for rows, values, far, rest in gross:
        j, low, high = model.names.index(far.column), values.min(), values.max()
        has, them = ("has", "it") if len(rows) == 1 else ("have", "them")
        span = f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        is_code = low == high and re.fullmatch(r"-?(9+[789]|88+|77+)", f"{low:.12g}")
        said.append(
            f"Far out in {text.printable(far.column, 24)}: {name.phrase(rows)} {has} {span}, where "
            f"most rows have {far.usual[0]:.4g} to {far.usual[1]:.4g}. Without {them} its "
            f"coefficient is {text.cell(rest.coef[j])} (standard error "
            f"{text.cell(rest.stderr[j])}), not {text.cell(model.coef[j])} "
            f"({text.cell(model.stderr[j])})."
            + f" If {span} is a code for missing, leave such rows out."
            * bool(is_code)
        )
    return said


def swinging(model: Model, swing: InfluentialCluster | None, name: Namer) -> list[str]:
    """The cluster that moves a coefficient most."""
    if not swing:
        return []
    j = swing.coefficient
    return [
        f"One cluster weighs much: without {name.shorten(swing.factor)} "
        f"{name.shorten(swing.level)}, {text.printable(model.names[j], 24)} goes from "
        f"{text.cell(model.coef[j])} to {text.cell(model.coef[j] + swing.move)}, by "
        f"{abs(swing.move) / model.stderr[j]:,.1f} standard errors. Use groups to see each cluster."
    ]


def _all_clear(survey: Survey) -> str:
    if survey.passed_over:
        return "No outlier stands apart from the rest."
    level = f"(held to {survey.alpha:g})"
    if survey.detection and len(survey.detection.tied):
        return f"No single row can be named as an outlier {level}."
    told = len(survey.suspects) or survey.trouble.faults or survey.gross or survey.swing
    if survey.steady and not told:
        if not survey.complete or len(survey.excluded) or skips_clusters(survey.model):
            return f"No outlier was found {level}, but not every check was completed."
        return (
            f"Nothing stands out: no outlier was found {level}, and no row, pair or triple moves "
            "the coefficients both far and more than noise would."
        )
    return f"No outlier: no row or set of rows was shown to lie too far from the fit {level}."


def _single_rows(survey: Survey, name: Namer) -> list[str]:
    """What rows do one by one to the user's own fit, whether or not they are suspect."""
    if not survey.movers:
        calm = survey.steady and len(survey.suspects)
        return ["No single row moves the coefficients far."] if calm else []
    moves = [
        f"{name.phrase(np.array([row]))} ({text.printable(survey.model.names[j], 24)}, {move:+.1f})"
        for row, j, move in survey.movers[:MOST_MOVERS]
    ]
    moves += ["others"] * (len(survey.movers) > MOST_MOVERS)
    verb = "moves" if len(moves) == 1 else "each move"
    kind = survey.model.variance.name
    said = (
        f"In the fit of all rows, {listed(moves)} {verb} a coefficient by over a standard error "
        f"({'DFBETAS' if kind == 'classical' else kind})."
    )
    if len(cleared := survey.moving[~np.isin(survey.moving, survey.suspects)]):
        verb = "is no suspect" if len(cleared) == 1 else "are no suspects"
        aside = "without the suspects, " if len(survey.aside) else ""
        said += (
            f" Yet {name.phrase(cleared)} {verb}: {aside}such a pull on the fit as a whole is "
            "small, or within noise."
        )
    return [said]


def _bystanders(survey: Survey) -> list[str]:
    if not (count := survey.bystanders):
        return []
    rows = "One other row moves" if count == 1 else f"{count:,} other rows each move"
    return [f"{rows} a coefficient by over a standard error, but only while the suspects are in."]


def conclusions(model: Model, changes: Changes, alpha: float, rows: str) -> list[str]:
    """Which coefficients the suspects turn around, or carry across the level."""
    wording = {
        "change sign": changes.flipped,
        "lose significance": changes.lost,
        "become significant": changes.gained,
        "cannot be estimated": changes.inestimable,
        "cannot be tested": changes.untestable,
    }
    parts = []
    for change, mask in wording.items():
        names = [text.printable(model.names[j], 24) for j in np.flatnonzero(mask)]
        if len(names) == 1 and not change.startswith("cannot"):
            change = change.replace(" ", "s ", 1)
        if names:
            parts.append(f"{listed(names[:3], len(names))} {change}")
    if not parts:
        parts = ["no coefficient gains or loses significance"]
    moves = changes.moves
    size = f"{moves.max():,.0f}" if 99 < moves.max() < 1e9 else f"{moves.max():.2g}"
    most = f"{text.printable(model.names[moves.argmax()], 24)}, by {size} standard errors"
    kind = model.variance.name
    level = f"level {alpha:g}" + ("" if kind == "classical" else f", {kind} errors")
    return [f"Without {rows}, {'; '.join(parts)} ({level}). Most moved is {most}."]


def unchecked(model: Model, lone: np.ndarray, name: Namer) -> list[str]:
    """The rows that the fit passes through."""
    said = []
    if len(lone):
        said.append(
            f"Leverage 1: the fit passes through {name.phrase(lone)} whatever the response "
            "there. A coefficient rests on each such row alone and cannot be estimated without it, "
            "and no test can check it."
        )
    if pinned := model.effects.pinned if model.effects else 0:
        rows = "One row is" if pinned == 1 else f"{pinned:,} rows are each"
        said.append(
            f"{rows} alone in a level, or the only link between levels. The effects fit such "
            "singletons exactly, so they move no coefficient and no test can check them."
        )
    return said


def _caveats(survey: Survey, name: Namer) -> list[str]:
    scans, said = survey.pull.scans, unchecked(survey.model, survey.lone, name)
    if survey.detection and not survey.detection.complete:
        said.append(MANY_LEVELS)
    if scans.skipped:
        said.append(
            f"Pairs and triples were not sought for the {scans.skipped:,} coefficients that single "
            "rows move least."
        )
    if values := survey.trouble.response_values:
        said.append(
            f"The response is discrete: {values} values were seen. Its errors cannot be normal, "
            "so the levels of the tests are rough."
        )
    said += ["Clusters were not left out in turn. Use groups."] * skips_clusters(survey.model)
    if survey.stopped_sizes:
        stopped = [SIZE_WORDS[size] + "s" for size in survey.stopped_sizes]
        said.append(
            f"The search of {' and '.join(stopped)} reached its time limit of "
            f"{survey.time_limit:g} s, so worse ones may exist."
        )
    if len(survey.excluded):
        said.append(
            f"Pairs and triples that hold {name.phrase(survey.excluded)} were not searched."
        )
    if scans.candidates:
        said.append(
            f"Pairs and triples were sought among the {scans.candidates:,} most extreme rows."
        )
    return said


def findings(survey: Survey, name: Namer) -> list[str]:
    """The sentences that lead a report. The first is the verdict."""
    if not survey.model.sigma:
        return ["The fit is exact up to rounding, so no row can be judged. Is y computed from X?"]
    if not survey.detection:
        return ["There are too few rows to test for outliers.", *_caveats(survey, name)]
    said = _trouble(survey) + _outliers(survey, name)
    said += _influence(survey.partners, "", name)
    said += _influence(survey.pull, " among the other rows" if len(survey.aside) else "", name)
    said += far_out(survey.model, survey.gross, name) + swinging(survey.model, survey.swing, name)
    if not len(survey.outliers):
        said.append(_all_clear(survey))
    said += _single_rows(survey, name) + _bystanders(survey)
    if changes := survey.changes:
        said += conclusions(survey.model, changes, survey.alpha, name.briefly(survey.compared))
    elif len(survey.compared):
        said.append("Too few rows would be left to fit the model without these.")
    return said + _caveats(survey, name)
