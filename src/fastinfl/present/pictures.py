"""Chooses the plots of a report. Each marks the rows that the findings name, and no others."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import plot
from ..diagnosis.survey import Survey
from ..model.fit import Fit
from ..model.model import Model
from ..plot.drawing import with_rows
from ..robust.outliers import outlier_table
from .page import Picture


def most_moved(model: Model, without: Model | None) -> str | None:
    """The slope that a refit moves most, in standard errors."""
    slopes = np.flatnonzero(~np.isnan(model.coef) & (np.array(model.names) != "Intercept"))
    if not (without and len(slopes)):
        return None
    moves = np.nan_to_num(np.abs(without.coef - model.coef) / model.stderr)
    return model.names[slopes[moves[slopes].argmax()]]


def pictures(survey: Survey) -> Iterator[Picture]:
    """How to draw each plot, and its caption."""
    model, without, fit = survey.model, survey.without, Fit(survey.model)
    if not model.sigma:
        return

    def marked(draw: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return partial(with_rows(draw, survey.named), *arguments)

    # The map trusts the model, so it would show the rows that were passed over as outliers.
    if survey.detection and not survey.passed_over:
        yield (
            marked(plot.outlier_map, outlier_table(survey.detection)),
            "Each row against the fit without the rows that stand off it. High or low is off in "
            "the response; to the right is far out in the predictors.",
        )
    yield (
        marked(plot.residual_fitted, fit),
        "The fit of all rows. A bend shows a missing curve, and a funnel unequal variance.",
    )
    yield marked(plot.qq, fit), "Normal errors follow the line. Skewed or heavy tails leave it."
    if survey.trouble.faults:
        yield marked(plot.scale_location, fit), "With equal variance, the band is level."
    yield (
        marked(plot.residual_leverage, fit),
        "A row moves the fit of all rows if it is both far from it and far out in the predictors.",
    )
    if column := most_moved(model, without):
        yield (
            marked(plot.added_variable, fit, column),
            "The coefficient that moves most is the slope of this line. Rows at its ends pull it.",
        )
