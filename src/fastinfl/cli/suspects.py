"""The ``outliers`` command: the suspects alone, so that no column of all rows is ever held."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from .. import plot, text
from ..errors import check_count, check_level, warn
from ..executor import Executor
from ..fitting.fit import Fit, model_of
from ..outlier_detection.detection import Detection
from ..outlier_detection.outliers import checked_detection, outlier_table
from ..plot.canvas import with_rows
from ..reporting.caveats import MANY_LEVELS
from ..table import Table
from .results import Naming, Result, section_of

_TABLE_ROWS = 20
_LEGEND = (
    "t is the residual from the fit without the suspects, in standard errors. The distance is from "
    "the bulk of the predictors; beyond {:.3g} an outlier is a bad leverage point."
)


def _rows(count: int) -> str:
    return "1 row is" if count == 1 else f"{count:,} rows are"


def _verdict(found: Detection) -> str:
    if np.isnan(found.p_value):
        return "The fit is exact, so no row can be tested."
    shown, doubtful = len(found.rows), len(found.suspects) - len(found.rows)
    level = f"p {text.p_value(found.p_value)} allowing for the search, at level {found.alpha:g}"
    claim = f"{_rows(shown)} shown to be {'an outlier' if shown == 1 else 'outliers'}"
    rest = f", {'and' if shown else 'but'} {_rows(doubtful)} doubtful" if doubtful else ""
    said = f"{claim if shown else 'No row is shown to be an outlier'} ({level}){rest}."
    if len(found.tied):
        said += f" Of those, {len(found.tied):,} have only each other to be checked against."
    return said if found.complete else f"{said} {MANY_LEVELS}"


def _order(found: Detection) -> np.ndarray:
    """Sorts the suspects: those that are shown first, and then by the size of t."""
    return np.lexsort((-np.abs(found.t), ~np.isin(found.suspects, found.rows)))


def _worst_first(found: Detection, top: int | None) -> Table:
    order = _order(found)[:top]
    rows, distances = found.suspects[order], found.distances[order]
    columns = {
        "row": rows,
        "verdict": np.where(np.isin(rows, found.rows), "shown", "doubtful"),
        "kind": np.where(distances > found.distance_cutoff, "bad leverage", "outlier"),
        "t": found.t[order],
        "robust_distance": distances,
    }
    return Table(columns, len(rows), title="", labels=found.model.source.labels(rows))


def run_outliers(fit: Fit, naming: Naming, options: Namespace) -> Result:
    top = None if options.top is None else check_count("--top", options.top)
    alpha = check_level("--alpha", options.alpha)
    found = checked_detection(model_of(fit), alpha, Executor(options.workers))
    for_people = _worst_first(found, top or _TABLE_ROWS)
    table = for_people if top or options.format == "table" else _worst_first(found, None)
    verdict = _verdict(found)
    facts: dict[str, Any] = {
        "verdict": verdict,
        "alpha": alpha,
        "p_value": found.p_value,
        "counts": {"shown": len(found.rows), "doubtful": len(found.suspects) - len(found.rows)},
        "distance_cutoff": found.distance_cutoff,
        "complete": found.complete,
    }
    result = Result("Outliers", [table], facts, [verdict])
    if len(for_people):
        title = f"The suspects, worst first: {len(for_people):,} of {len(found.suspects):,}"
        section = section_of(for_people, title, "row", for_people.columns[1:])
        result.sections.append(section._replace(left=3))
        result.sentences.append(_LEGEND.format(found.distance_cutoff))
    outlier_map = partial(plot.outlier_map, outlier_table(found))  # its columns wait for --html
    caption = "The suspects are coloured. Rows on the right are far out in the predictors."
    result.pictures.append((with_rows(outlier_map, found.suspects[_order(found)]), caption))
    if options.format in ("csv", "tsv"):  # which holds the rows alone
        warn(verdict)
    return result
