"""Real refits that may fail, for models whose deletions have no closed form."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.held import held_if_small
from ..data.source import CLUSTER, Block
from ..executor import Executor
from ..model.model import Model, NotConverged, Separated, TooFewRows
from ..model.selection import Selection, Status


def for_many_refits(model: Model, run: Executor) -> Model:
    """The same model, whose refits do not read a small file again."""
    source = held_if_small(model.spec.source, run)
    if source is model.spec.source:
        return model
    held = copy.copy(model)
    held.spec = replace(model.spec, source=source)
    return held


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


def _clusters_in_use(selection: Selection, block: Block) -> np.ndarray:
    codes, clusters = selection.apply(block, inspect=True)[1], block.further[CLUSTER]
    return clusters if codes is None else np.where(codes == Status.OK, clusters, -1)


def cluster_moves(model: Model, run: Executor) -> tuple[np.ndarray, np.ndarray]:
    """The clusters in use, and β(g) − β by a refit without each; NaN if it fails."""
    read = partial(_clusters_in_use, model.selection)
    clusters = np.concatenate(list(model.source.map(read, run, "Reading clusters")))
    codes, quiet = np.unique(clusters[clusters >= 0]), Executor(run.workers, False)
    moves, model = np.empty((len(codes), len(model.names))), for_many_refits(model, run)
    with run.bar("Refitting without each cluster", len(codes)) as advance:
        for move, code in zip(moves, codes, strict=True):
            rest = try_without(model, np.flatnonzero(clusters == code), quiet)[0]
            move[:] = rest.coef - model.coef if rest else np.nan
            advance(1)
    return codes, moves
