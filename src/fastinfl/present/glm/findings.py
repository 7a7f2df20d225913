"""Puts the survey of a GLM into plain words."""

import numpy as np

from ... import text
from ...diagnosis import noise
from ...diagnosis.clusters import skips_clusters
from ...diagnosis.faults import LEVEL
from ...diagnosis.survey import Changes
from ...estimators.glm.laws import Kind
from ...model.selection import Status
from ..findings import SIZE_WORDS, conclusions, cook, far_out, swinging, unchecked
from ..naming import Namer, listed
from .pull import Leader
from .surprise import SMALLEST
from .survey import GlmSurvey
from .trouble import DISPERSION_LEVEL


def chance(p: float) -> str:
    """What follows "p" in a sentence."""
    return f"< {SMALLEST:g}" if p < SMALLEST else text.p_value(p)


def _trouble(survey: GlmSurvey) -> list[str]:
    trouble, model, said = survey.trouble, survey.model, []
    family, kind = model.state.family.name, model.variance.name
    if trouble.dispersion:
        sign = (
            f"the responses vary {trouble.dispersion:.3g} times as much as the {family} family "
            f"allows (level {DISPERSION_LEVEL:g})"
        )
        said.append(
            f"Check the model first: {sign}. Such overdispersion makes its standard errors too "
            "small: use the family "
            f"'quasi{family}', or robust errors such as 'HC3'."
            if kind == "classical"
            else f"Overdispersion: {sign}. The {kind} standard errors allow for that."
        )
    elif trouble.trailing:
        said.append(
            f"Check the model first: {trouble.trailing:,} responses are too improbable for it, and "
            "they trail off from the rest with no gap. They are not counted as errors here."
        )
    if trouble.curve:
        lead = "It also misses" if said else "Check the model first: it misses"
        said.append(
            f"{lead} a curve in {text.printable(trouble.curve, 24)} (score test of its square, "
            f"level {LEVEL:g}). A transformed predictor or a further term may mend that."
        )
    return said


def _example(survey: GlmSurvey, rows: np.ndarray, name: Namer) -> str:
    """The first of some rows' response, beside what the refit expects."""
    found = survey.predictions
    assert found is not None
    at = np.searchsorted(found.rows, rows[0])
    who = "It" if len(rows) == 1 else f"Of these, {name.phrase(rows[:1])}"
    if np.isnan(found.mean[at]):
        return f"{who} has {found.y[at]:.6g}, and no other row of its level can check that."
    return f"{who} has {found.y[at]:.6g} where the refit expects {found.mean[at]:.3g}."


def _responses(survey: GlmSurvey, name: Namer) -> list[str]:
    said = []
    if len(rows := survey.outliers):
        assert survey.law
        lead, has, them = (
            ("Outlier", "has a response", "it")
            if len(rows) == 1
            else ("Outliers", "have responses", "them")
        )
        each = "" if len(rows) == 1 else "the largest "
        said.append(
            f"{lead}: {name.phrase(rows)} {has} too improbable under a refit without {them} "
            f"({survey.law.kind.value} law, {each}p {chance(survey.chances(rows).max())} "
            f"allowing for {survey.model.n:,} rows, held to {survey.alpha:g}). "
            + _example(survey, rows, name)
        )
    if len(rows := survey.doubtful):
        verb = "stands" if len(rows) == 1 else "stand"
        said.append(
            f"Doubtful: {name.phrase(rows)} {verb} apart, with over twice the deviance residual "
            f"of any other row. {_example(survey, rows, name)}"
        )
    return said


def _far(survey: GlmSurvey, name: Namer) -> list[str]:
    said, flattening = [], {far.column for far in survey.flattening}
    for far in survey.far:
        if far.column not in flattening and not np.isin(far.rows, survey.outliers).mean() > 0.25:
            continue
        one, column = len(far.rows) == 1, text.printable(far.column, 24)
        said.append(
            f"{'Influential' if far.column in flattening else 'Gross value'}: "
            f"{name.phrase(far.rows)} {'lies' if one else 'lie'} far out in {column} "
            f"({'at' if one else 'as far as'} {far.furthest:.6g}) and {'bends' if one else 'bend'} "
            "the fit, which can hide such rows from the one-step measures."
        )
    return said


def _separation(survey: GlmSurvey, name: Namer) -> list[str]:
    found, said, likelihood = survey.separating, [], survey.model.state
    what = "some outcomes" if likelihood.family.is_binomial else "some counts of zero"
    if len(found.rows):
        which = "" if len(found.rows) == 1 else "any one of "
        said.append(
            f"Separation: without {which}{name.phrase(found.rows)} the data are separated. The "
            f"predictors then tell {what} perfectly, as when a category loses its only event, and "
            "a coefficient has no finite estimate."
        )
    return said


def _distances(survey: GlmSurvey, leader: Leader, several: bool = False) -> str:
    return (
        f"{'partial ' if survey.model.effects else ''}Cook's distance {'up to ' * several}"
        f"{cook(leader.cooks_d)} by a refit, {cook(leader.one_step)} by one step"
    )


def _influence(survey: GlmSurvey, name: Namer) -> list[str]:
    pull, said = survey.pull, []
    among = " among the other rows" if len(survey.aside) else ""
    for size in sorted({len(leader.rows) for leader in pull.named}):
        leaders = [leader for leader in pull.named if len(leader.rows) == size]
        rows = name.phrase(np.concatenate([leader.rows for leader in leaders]))
        if size == 1:
            verb = "moves" if len(leaders) == 1 else "each move"
            claim = f"Influential{among}: {rows} {verb} the coefficients far"
        else:
            kind = SIZE_WORDS.get(size, "cluster")
            claim = f"Influential together: {rows} are an influential {kind}{among}"
        bar, share = "its leading triple is past noise", f"{1 - noise.LEVEL:.0%} of noise"
        if size in pull.limits:
            bar = f"{share} stays under {cook(pull.limits[size])} by one step"
        said.append(f"{claim} ({_distances(survey, leaders[0], len(leaders) > 1)}; {bar}).")
    return said


def _all_clear(survey: GlmSurvey) -> list[str]:
    if len(survey.outliers):
        return []
    if survey.trouble.spoils_law:
        return ["No row is tested as an outlier, since the family's probabilities do not hold."]
    calm = not (len(survey.suspects) or len(survey.lone) or survey.trouble.curve)
    calm = calm and not (survey.pull.within_noise or survey.gross or survey.swing)
    calm = calm and not (survey.pull.stopped or skips_clusters(survey.model))
    lead, rest = "Nothing stands out", "no row, pair or triple was found that moves the fit far"
    if len(survey.named):
        lead, rest = "No suspect", "no rows were found that move the fit more than noise would"
    if survey.law is None:
        reason = "the model gives these responses a mean and a variance, but no probabilities"
        untested = f"No row is tested as an outlier: {reason}."
        return [f"{lead}: no row stands apart, and {rest}."] * calm + [untested]
    clear = f"no response is too improbable (held to {survey.alpha:g})"
    return [f"{lead}: {clear}, and {rest}." if calm else f"No outlier: {clear}."]


def _leaning(survey: GlmSurvey, name: Namer) -> list[str]:
    """Rows that move the fit far, as some rows of clean data would too."""
    if not (leader := survey.pull.within_noise):
        return []
    fit = "The fit of the other rows" if len(survey.aside) else "The fit"
    them, wrong = ("it", "it is") if len(leader.rows) == 1 else ("them", "they are")
    return [
        f"{fit} leans on {name.phrase(leader.rows)}: without {them} the coefficients move far "
        f"({_distances(survey, leader)}). That does not show that {wrong} wrong, since clean data "
        "of this design can have such rows too."
    ]


def _sensitivity(survey: GlmSurvey, name: Namer) -> list[str]:
    """What rows do to the fit, though they may be no suspects."""
    said = []
    if len(rows := survey.separating.together):
        said.append(
            f"Without {name.phrase(rows)} together the data are separated, so a coefficient owes "
            "its finite estimate to these few."
        )
    if moves := [
        f"{name.phrase(np.array([row]))} ({text.printable(survey.model.names[j], 24)}, {move:+.1f})"
        for row, j, move in survey.movers
    ]:
        kind = survey.model.variance.name
        if kind == "classical":
            kind = "allowing for the dispersion" if survey.trouble.dispersion else "DFBETAS"
        said.append(
            f"By refits, {listed(moves)} {'moves' if len(moves) == 1 else 'each move'} a "
            f"coefficient by over a standard error ({kind})."
        )
    return said


def _caveats(survey: GlmSurvey, name: Namer) -> list[str]:
    model, said = survey.model, unchecked(survey.model, survey.lone, name)
    if count := model.unused.get(Status.NO_VARIATION):
        said.append(
            f"{'One row was' if count == 1 else f'{count:,} rows were'} left out as no_variation: "
            "the response is the same throughout their absorbed level, so they tell nothing about "
            "the coefficients."
        )
    if count := survey.separating.untried:
        said.append(f"At least {count:,} more rows may separate the data, and were not refitted.")
    weighted = survey.law and not survey.law.averaged and model.spec.source.sample().w.size
    if weighted and survey.law and not survey.trouble.spoils_law:
        one = "outcome" if survey.law.kind is Kind.BINARY else "count"
        said.append(f"Each row is tested as a single {one}, whatever its weight.")
    said += ["Clusters were not left out in turn. Use groups."] * skips_clusters(model)
    if survey.pull.stopped:
        said.append(
            f"The search of pairs and triples reached its time limit of {survey.time_limit:g} s, "
            "so worse ones may exist."
        )
    if len(survey.excluded):
        said.append(
            f"Pairs and triples that hold {name.phrase(survey.excluded)} were not searched."
        )
    return said


def glm_findings(survey: GlmSurvey, name: Namer) -> list[str]:
    """The sentences that lead a report. The first is the verdict."""
    model = survey.model
    if not model.sigma:
        return ["The fit is exact up to rounding, so no row can be judged. Is y computed from X?"]
    if model.df_resid < 2:
        return ["There are too few rows to judge any of them.", *_caveats(survey, name)]
    said = _trouble(survey) + _responses(survey, name) + _far(survey, name)
    said += _separation(survey, name) + _influence(survey, name)
    said += far_out(model, survey.gross, name) + _leaning(survey, name)
    said += swinging(model, survey.swing, name)
    said += _all_clear(survey) + _sensitivity(survey, name)
    if (refit := survey.comparison) and refit.model:
        changes = Changes.between(model, refit.model, survey.alpha)
        said += conclusions(model, changes, survey.alpha, f"{name.briefly(refit.rows)} (a refit)")
    return said + _caveats(survey, name)
