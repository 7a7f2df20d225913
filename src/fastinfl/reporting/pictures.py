"""Chooses the plots of a report. Each marks the rows that the findings name, and no others."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import plot
from ..fitting.fit import Fit
from ..outlier_detection.faults import Kind
from ..outlier_detection.outliers import outlier_table
from ..plot.canvas import with_rows
from .coefficients import Changes, of_interest
from .page import Picture
from .survey import Survey


def _most_moved(survey: Survey) -> int | None:
    """The slope that the comparison moves most."""
    if not survey.comparison or survey.model.rank < 2:
        return None
    moves = Changes.between(survey.model, survey.comparison, survey.alpha).moves
    return int(np.argmax(np.where(of_interest(survey.model), np.abs(moves), -1)))


def pictures(survey: Survey) -> Iterator[Picture]:
    """How to draw each plot, and its caption. A plot that would show nothing is left out."""
    model, found, fit = survey.model, survey.outlying, Fit(survey.model)
    if not model.sigma:
        return

    def marked(draw: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return partial(with_rows(draw, survey.named), *arguments)

    # The map trusts normal errors, and needs a numeric predictor to measure distances in.
    if found and found.law and survey.detection and survey.detection.distance_cutoff < np.inf:
        yield (
            marked(plot.outlier_map, outlier_table(survey.detection)),
            "Each row against the fit without the rows that stand off it. High or low is off in "
            "the response; to the right is far out in the predictors.",
        )
    if model.rank > 1:
        yield (
            marked(plot.residual_fitted, fit),
            "The fit of all rows. A bend shows a missing curve, and a funnel unequal variance.",
        )
    if (law := model.estimator.law(model, survey.fits.run)) and not (found and found.values == 2):
        yield marked(plot.qq, fit), f"With {law.name}, the rows follow the line."
    if any(fault.kind in (Kind.SPREAD, Kind.DISPERSION) for fault in survey.faults):
        yield marked(plot.scale_location, fit), "If the variance is as assumed, the band is level."
    if survey.pool.screens["leverage"]["leverage"][0] > (1 + 1e-6) * model.rank / model.n:
        yield (
            marked(plot.residual_leverage, fit),
            "A row moves the fit if it is both far from it and far out in the predictors.",
        )
    if (j := _most_moved(survey)) is not None:
        yield (
            marked(plot.added_variable, fit, j),
            "The coefficient that moves most is the slope of this line. Rows at its ends pull it.",
        )
