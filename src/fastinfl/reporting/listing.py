"""The table of the suspects and the worst other rows."""

import numpy as np

from ..deletion.single.passes import measure_some
from ..outlier_detection.far import values_of
from ..outlier_detection.fits import NO_ROWS, united
from ..table import Table
from .survey import Survey

FEWEST = 5  # of the worst rows, that are always listed


def list_rows(survey: Survey, top: int) -> Table:
    """Worst first, by the score. The leading row by Cook's distance is always among them."""
    model, fits, found = survey.model, survey.fits, survey.outlying
    worst = found.worst(len(survey.aside) + max(top, FEWEST)) if found else NO_ROWS
    others = worst[~np.isin(worst, survey.aside)][: max(top, FEWEST)]
    rows = united(survey.named, others, survey.pool.largest(model.distance)[0][: bool(found)])
    verdicts = np.full(len(rows), "no suspect", object)
    for verdict, members in reversed(survey.verdicts.items()):
        verdicts[np.isin(rows, members)] = verdict
    values = values_of(fits, rows)
    measures = measure_some(model, ["fitted", "cooks_d"], rows, fits.run)[0]
    expected, (scores, p) = measures["fitted"], np.full((2, len(rows)), np.nan)
    if found:
        seen, scores, p = found.see(fits, rows)
        unknown = np.isnan(seen.variance) | np.isin(rows, found.tied)
        expected = np.where(unknown, expected, seen.expected)
        scores, p = np.where(unknown, np.nan, [scores, p])
    names = np.array([*model.spec.source.names, ""], object)
    columns = {
        "row": rows,
        "verdict": verdicts,
        "observed": values[:, -1],
        "expected": expected,
        "score": scores,
        "p_value": p,
        "cooks_d": measures["cooks_d"] * survey.per_spread**2,
        "far_out": names[survey.usual.furthest(values)],
    }
    order = np.argsort(-np.nan_to_num(np.abs(scores), nan=-1.0), kind="stable")
    columns = {name: values[order] for name, values in columns.items()}
    labels, shown = model.source.labels(rows[order]), list(columns)[1:]
    return Table(columns, len(rows), title="The worst rows", labels=labels, shown=shown)
