"""Real refits that may fail, for models whose deletions have no closed form."""

import numpy as np

from ..executor import Executor
from .model import Model, NotConverged, Separated, TooFewRows
from .selection import Status


def try_without(model: Model, rows: np.ndarray, run: Executor) -> tuple[Model | None, Status]:
    """The model without some rows, started warm; or None, and why. Emptied levels do no harm."""
    try:
        rest = model.without(np.sort(rows), run)
    except Separated:
        return None, Status.SEPARATED
    except NotConverged:
        return None, Status.NOT_CONVERGED
    except TooFewRows:
        return None, Status.NO_SPARE_DF
    return (rest, Status.OK) if len(rest.aliased) == len(model.aliased) else (None, Status.SINGULAR)
