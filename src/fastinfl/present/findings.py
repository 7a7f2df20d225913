"""Puts a survey into plain words."""

from collections.abc import Sequence

import numpy as np

from .. import text
from ..model.model import Model
from ..rows.screen import BONFERRONI
from .survey import Changes, Survey

_NAMED = 5
SIZE_WORDS = {2: "pair", 3: "triple"}


class Namer:
    """Names rows by their labels, which it fetches once."""

    def __init__(self, survey: Survey, top: int) -> None:
        few = [table["row"][: top + len(survey.lone)] for table in survey.screens.values()]
        few += [table["rows"][:1].ravel() for table in survey.scans.values()]
        few += [
            rows[:_NAMED]
            for rows in (survey.outliers, survey.influential, survey.lone, survey.excluded)
        ]
        rows = np.unique(np.concatenate([*few, survey.compared[:_NAMED]]))
        labels = survey.model.source.labels(rows)
        self.labelled = labels is not None
        labels = np.asarray(rows if labels is None else labels)
        self._texts = {
            row: text.printable(label, 24) for row, label in zip(rows, labels, strict=True)
        }
        self.numbers = all(name.isdigit() for name in self._texts.values())

    def __getitem__(self, row: int) -> str:
        return self._texts[row]

    def briefly(self, suspects: np.ndarray) -> str:
        """A few rows by name, or more by their number."""
        return (
            self.phrase(suspects) if len(suspects) <= 3 else f"the {len(suspects):,} suspect rows"
        )

    def phrase(self, rows: np.ndarray) -> str:
        """Such as "rows 3, 8 and 9"."""
        lead = ("row " if len(rows) == 1 else "rows ") if self.numbers else ""
        return lead + _and([self[row] for row in rows[:_NAMED]], len(rows))


def _and(names: Sequence[str], count: int) -> str:
    if count > len(names):
        return ", ".join(names) + text.and_more(count, len(names))
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _cook(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 1000 else f"{value:.3g}"


def _outliers(survey: Survey, name: Namer) -> list[str]:
    tests, rows, said = survey.screens["studentized_external"], survey.outliers, []
    if len(rows):
        t, adjusted = tests["studentized_external"][0], text.p_value(tests[BONFERRONI][0])
        worst = f"t = {t:.3g}, adjusted p {adjusted}"
        if len(rows) == 1:
            said.append(
                f"Outlier: {name.phrase(rows)} lies too far from the fit for chance ({worst})."
            )
        else:
            said.append(
                f"Outliers: {name.phrase(rows)} lie too far from the fit for chance "
                f"(the worst has {worst})."
            )
        if survey.doubts_model:
            said[0] += " So many suggest errors that are not normal, or a model that lacks a term."
        elif survey.may_mask:
            share = survey.outlier_share
            said[0] += f" That is {share:.0%} of the squared error, which may hide other outliers."
    for size, by in survey.flagged:
        if by == "f":
            found = survey.scans[size, by]
            adjusted = text.p_value(found["p_bonferroni"][0])
            said.append(
                f"Outliers together: {name.phrase(found['rows'][0])} pass the test one by one, and "
                f"fail it as a {SIZE_WORDS[size]} (adjusted p {adjusted})."
            )
    return said


def _influence(survey: Survey, name: Namer) -> list[str]:
    cooks, rows, said = survey.screens["cooks_d"], survey.influential, []
    limit = f"large is over {survey.cook_cutoff:.2f}"
    if len(rows):
        verb, upto = ("moves", "") if len(rows) == 1 else ("each move", "up to ")
        said.append(
            f"Influential: {name.phrase(rows)} {verb} the coefficients far "
            f"(Cook's distance {upto}{_cook(np.nanmax(cooks['cooks_d']))}; {limit})."
        )
    for size, by in survey.flagged:
        if by == "cooks_d":
            found = survey.scans[size, by]
            best = "the most influential" if found.complete else "an influential"
            among = " among the rows that are no outliers" if len(survey.outliers) else ""
            said.append(
                f"Influential together: {name.phrase(found['rows'][0])} are {best} "
                f"{SIZE_WORDS[size]}{among} (Cook's distance {_cook(found[by][0])}; {limit})."
            )
    return said


def _conclusions(model: Model, changes: Changes, alpha: float, rows: str) -> list[str]:
    """Which coefficients the suspects turn around, or carry across the level."""
    wording = {
        "change sign": changes.flipped,
        "lose significance": changes.lost,
        "become significant": changes.gained,
        "cannot be estimated": changes.inestimable,
    }
    parts = []
    for change, mask in wording.items():
        names = [text.printable(model.names[j], 24) for j in np.flatnonzero(mask)]
        if len(names) == 1 and not change.startswith("cannot"):
            change = change.replace(" ", "s ", 1)
        if names:
            parts.append(f"{_and(names[:3], len(names))} {change}")
    if not parts:
        parts = ["no coefficient gains or loses significance"]
    moves = changes.moves
    most = (
        f"{text.printable(model.names[moves.argmax()], 24)}, by {moves.max():.2g} standard errors"
    )
    return [f"Without {rows}, {'; '.join(parts)} (level {alpha:g}). Most moved is {most}."]


def findings(survey: Survey, name: Namer) -> list[str]:
    """The sentences that lead a report."""
    model = survey.model
    if not model.sigma:
        return ["The fit is exact up to rounding, so no row can be judged. Is y computed from X?"]
    outliers, influence = _outliers(survey, name), _influence(survey, name)
    clear = "No outlier: no row, pair or triple lies further from the fit than chance allows."
    if not survey.can_test:
        clear = "There are too few rows to test for outliers."
    if outliers or influence or len(survey.lone):
        still = "No single row moves the coefficients far, and no pair or triple of the others."
        said = (outliers or [clear]) + (influence or ([still] if outliers else []))
    else:
        said = [
            "Nothing stands out: no row, pair or triple lies further from the fit than chance "
            "allows, or moves the coefficients far."
        ]
    if len(survey.lone):
        said.append(
            f"Leverage 1: the fit passes through {name.phrase(survey.lone)} whatever the response "
            "there. A coefficient rests on each such row alone and cannot be estimated without it, "
            "and no test can check it."
        )
    if len(survey.suspects):
        if changes := survey.changes:
            said += _conclusions(model, changes, survey.alpha, name.briefly(survey.compared))
        else:
            said.append("Too few rows would be left to fit the model without these.")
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
    if survey.candidates:
        said.append(
            f"Pairs and triples were sought among the {survey.candidates:,} most extreme rows."
        )
    return said
