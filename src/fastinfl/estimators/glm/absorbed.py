"""One step of Fisher's scoring with absorbed effects."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...executor import Executor
from ...model.absorbing import absorb
from ...model.model import Specification
from .steps import Rows, Step, slopes_about
from .working import Predictor, Working


def absorbed_step(
    spec: Specification, rows: Rows, at: Predictor, ceiling: float, run: Executor
) -> Step | None:
    """As `plain_step`, but the effects take passes of their own."""
    working = Working(rows.family, at).rows_of(spec.source)
    deviance = sum(working.map(rows.deviance, run, "Fitting"))
    if not deviance < ceiling:
        return None
    found = absorb(replace(spec, source=working), run)
    solution, demeaning, k = found.design.solution, found.demeaning, len(at.shift) - 2
    slopes = slopes_about(at.shift, solution, np.r_[0.0, demeaning.centre[: k + 1]])
    effects = demeaning.values[:, k] - demeaning.values[:, :k] @ slopes[1:]
    proposal = Predictor(at.shift, slopes, effects, demeaning.numbering)
    squares, least = zip(
        *working.map(partial(rows.weigh, at, proposal), run, "Fitting"), strict=True
    )
    parts = found.source, found.reduction, found.design, found.effects
    return Step(at, deviance, proposal, math.sqrt(sum(squares)), min(least), *parts)
