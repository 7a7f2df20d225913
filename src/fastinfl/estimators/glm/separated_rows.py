"""Finds all rows that are predicted perfectly, once a fit has met some."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...model.model import Separated
from ...model.selection import united
from .family import Family
from .scoring import Problem


def with_all_rows(error: Separated, problem: Problem, family: Family) -> Separated:
    """Leave its rows out and fit again, until the rest have a maximum and so hold no more.

    Rows that move far more slowly than the first show only then. Those of absorbed levels that do
    not vary count too, so that the data less ``rows`` can be fitted as they are.
    """
    spec, found = problem.spec, error.rows
    if found is None:
        return error
    rows, doubt = spec.selection.unvarying, ""
    while True:
        rows, spec = united(rows, found), replace(spec, selection=spec.selection.less(found))
        try:
            rest = Problem(spec, family, problem.run)
            rows = united(rows, rest.spec.selection.unvarying)
            rest.maximize(family, None)
        except InputError as further:
            if isinstance(further, Separated) and further.rows is not None:
                found = further.rows
                continue
            doubt = " The others cannot be fitted either, so there may be more."
        break
    count = "that row" if len(rows) == 1 else f"all {len(rows):,} such rows"
    if len(np.intersect1d(rows, problem.spec.selection.unvarying)):
        count += ", with those of levels that do not vary"
    whole = Separated(f"{error} In Python, this error's .rows has the positions of {count}.{doubt}")
    whole.rows = rows
    return whole
