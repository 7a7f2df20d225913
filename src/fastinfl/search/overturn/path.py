"""The coefficient on the way from the whole fit to the one that is overturned."""

from typing import NamedTuple

import numpy as np

from .finding import Finding

_REFITS = 30


class Path(NamedTuple):
    """Real refits without ever more units. The interval is the coefficient ± ``reach``."""

    counts: np.ndarray
    coef: np.ndarray
    reach: np.ndarray
    order: np.ndarray  # of the units


def _order(finding: Finding) -> np.ndarray:
    """The units that were found, or else as many as were allowed, by what each does alone."""
    row_effects = finding.trials.row_effects(finding.target.coefficient)
    units, margins = row_effects.unit_margins(finding.target, finding.units, finding.run)
    ranked = units[np.argsort(margins, kind="stable")]
    return ranked[: finding.most] if finding.gone is None else ranked[np.isin(ranked, finding.gone)]


def path_of(finding: Finding) -> Path:
    """Refit at evenly spread counts, and pass over the deletions that do not count."""
    target, order = finding.target, _order(finding)
    j, points = target.coefficient, []
    for count in np.unique(np.linspace(0, len(order), _REFITS + 1).round().astype(int)):
        if rest := finding.trials.without(finding.units.rows_of(order[:count]), target)[0]:
            df = rest.covariance.df[j]
            reach = target.critical(df) * rest.stderr[j] if df else np.nan
            points.append((count, rest.coef[j], reach))
    counts, coef, reaches = map(np.array, zip(*points, strict=True))
    return Path(counts, coef, reaches, order)
