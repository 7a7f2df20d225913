"""Chooses the plots of a report."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .. import plot
from ..model.fit import Fit
from .findings import SIZE_WORDS
from .page import Picture
from .survey import Survey


def pictures(survey: Survey) -> Iterator[Picture]:
    """How to draw each plot, and its caption."""
    model, without = survey.model, survey.without
    fit = Fit(model)
    if not model.sigma:
        return
    yield (
        partial(plot.residual_leverage, fit),
        "A row moves the fit when it is both far from it and far out in the predictors.",
    )
    yield partial(plot.index, fit, "cooks_d"), "How far each row alone moves the coefficients."
    slopes = np.flatnonzero(~np.isnan(model.coef) & (np.array(model.names) != "Intercept"))
    if without and len(slopes):
        j = slopes[np.nan_to_num(np.abs(without.coef - model.coef) / model.stderr)[slopes].argmax()]
        yield (
            partial(plot.added_variable, fit, model.names[j]),
            "The coefficient that moves most is the slope of this line. Rows at its ends pull it.",
        )
    for size, by in [*survey.flagged, (2, "cooks_d")]:
        if len(survey.scans.get((size, by), ())):
            yield (
                partial(plot.scan, survey.scans[size, by]),
                f"A column is one of the worst {SIZE_WORDS[size]}s. Rows that recur drive them.",
            )
            return
