"""The tables and plots of the report on a GLM."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ... import plot
from ...diagnosis import noise
from ...model.fit import Fit
from ...model.selection import Status
from ...plot.drawing import with_rows
from ...text import and_more
from ..findings import SIZE_WORDS, cook
from ..named import rows_with_data
from ..naming import LISTED, Namer
from ..page import Picture
from ..pictures import most_moved
from ..sections import Section, coefficients
from .findings import chance
from .pull import InfluentialSets, Leader
from .survey import GlmSurvey


def _verdict(leader: Leader, pull: InfluentialSets) -> str:
    """What became of a leading set."""
    if leader.refit.status != Status.OK:
        return leader.refit.status.name.lower().replace("_", " ")
    if any(leader is named for named in pull.named):
        return "influential"
    if leader.cooks_d <= pull.cutoff:
        return "under the cut-off"
    if np.isin(leader.rows, pull.rows).all():
        return "named with others"
    if leader is pull.within_noise:
        return "leaned on"
    return "adds little" if pull.past_noise(leader) else "within noise"


def _worst_sets(survey: GlmSurvey, name: Namer) -> Section:
    pull = survey.pull
    cells = [["worst", "rows", "verdict", "refit", "cut-off", "one step", "noise"]]
    for size, leader in pull.leaders.items():
        rows = ", ".join(name[row] for row in leader.rows[:4]) + and_more(size, 4)
        figures = leader.cooks_d, pull.cutoff, leader.one_step, pull.limits.get(size, np.nan)
        shown = ["" if np.isnan(value) else cook(value) for value in figures]
        cells.append([SIZE_WORDS.get(size, "cluster"), rows, _verdict(leader, pull), *shown])
    title = f"Influence ({survey.cook_name})"
    if count := len(survey.aside):
        aside = name.phrase(survey.aside) if count <= 3 else f"the {count:,} rows that stand off it"
        title += f" that is left in the fit without {aside}"
    note = "Sets were sought by one step among the most extreme rows, so worse ones may exist."
    if survey.model.fixes_dispersion and survey.scale != 1:
        note += f" The distances allow for a dispersion of {survey.scale**2:.3g}."
    if not pull.limits:
        return Section(title, [line[:-1] for line in cells], 3, note)
    note += f" On the same X, about {noise.LEVEL:.0%} of noise passes a limit in the last column."
    return Section(title, cells, 3, note)


def _worst_rows(survey: GlmSurvey, name: Namer, top: int) -> Section:
    cells = [["question", "measure", "worst rows"]]
    for (question, measure), (rows, values) in survey.worst_rows(top).items():
        entries = (f"{name[row]} ({value:.3g})" for row, value in zip(rows, values, strict=True))
        cells.append(
            ["residual" if question == "outlier" else question, measure, ", ".join(entries)]
        )
    note = "These are no tests. Cook's distance is by one step, which falls short for large moves."
    return Section("Single rows, in the fit of all rows", cells, 3, note)


def evidence(survey: GlmSurvey, name: Namer, top: int) -> list[Section]:
    """The tables that follow the findings."""
    tables = [_worst_sets(survey, name), _worst_rows(survey, name, top)]
    if refit := survey.comparison:
        compared = coefficients(survey.model, refit.model, refit.rows, name, survey.alpha)
        tables.insert(0, compared._replace(title=f"{compared.title} (a refit)"))
    return tables


def named_rows(survey: GlmSurvey, name: Namer) -> Section:
    """Each named row's verdict, what a refit expects of it, and its data."""
    figures: dict[str, dict[int, str]] = {"expected": {}, "p": {}}
    if found := survey.predictions:
        listed = np.r_[survey.outliers[:LISTED], survey.doubtful[:LISTED]]
        means = found.mean[np.searchsorted(found.rows, listed)]
        for row, mean, p in zip(listed, means, survey.chances(listed), strict=True):
            if not np.isnan(mean):
                figures["expected"][row] = f"{mean:.3g}"
            if not np.isnan(p):
                figures["p"][row] = chance(p).removeprefix("= ")
    return rows_with_data(survey.model, name, survey.verdicts, figures, survey.run)


def pictures(survey: GlmSurvey) -> Iterator[Picture]:
    """How to draw each plot, and its caption."""
    model, fit = survey.model, Fit(survey.model)
    if not model.sigma:
        return

    def marked(draw: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return partial(with_rows(draw, survey.named), fit, *arguments)

    yield (
        marked(plot.residual_fitted),
        "The fit of all rows. A bend shows a missing curve, or a link that does not suit.",
    )
    if survey.law:
        yield (
            marked(plot.qq),
            f"If the {survey.law.kind.value} law holds, these residuals follow the line.",
        )
    if survey.trouble.dispersion or not (survey.law or model.fixes_dispersion):
        yield marked(plot.scale_location), "If the variance grows as assumed, the band is level."
    yield (
        marked(plot.residual_leverage),
        "A row moves the fit of all rows if it has both a large residual and high leverage.",
    )
    refit = survey.comparison
    if column := most_moved(model, refit.model if refit else None):
        yield (
            marked(plot.added_variable, column),
            "The coefficient that moves most is the slope of this line. Rows at its ends pull it.",
        )
    else:
        yield marked(plot.index, survey.cook_name), "How far each row moves the fit, by one step."
