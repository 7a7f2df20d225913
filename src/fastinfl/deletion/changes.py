"""What deleting subsets does to a GLM, and the columns that say so."""

from typing import NamedTuple

import numpy as np

from ..model.model import Model
from ..model.selection import Status, status_names

MATRICES = ("dfbeta", "dfbetas", "one_step_dfbeta")


class Changes(NamedTuple):
    """One entry for each subset, by one step or by a refit. W holds the whole fit's weights."""

    dfbeta: np.ndarray  # d
    full: np.ndarray  # d′X′WXd
    named: np.ndarray  # the same for the coefficients that are not absorbed
    deviance: np.ndarray  # by how much it falls
    root_dispersion: np.ndarray  # without the subset
    codes: np.ndarray

    def pick(self, at: np.ndarray) -> "Changes":
        return Changes(*(values[at] for values in self))

    def replaced(self, at: np.ndarray, others: "Changes") -> "Changes":
        """A copy with other values for some subsets."""
        merged = Changes(*(values.copy() for values in self))
        for values, new in zip(merged, others, strict=True):
            values[at] = new
        return merged


def statistics(model: Model, found: Changes, sizes: np.ndarray | int) -> dict[str, np.ndarray]:
    """The measures of subsets of these sizes. None has a known law."""
    dispersion, named = model.root_dispersion**2 or np.nan, model.named_rank
    root_rest = found.root_dispersion if model.root_dispersion else found.root_dispersion * np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "cooks_d": found.full / (model.rank * dispersion),
            "partial_cooks_d": found.named / ((named or np.nan) * dispersion),
            "deviance_change": found.deviance,
            "f": found.deviance / (sizes * root_rest**2),
            "dfbeta": found.dfbeta,
            "dfbetas": found.dfbeta / np.outer(root_rest, model.unit_errors),
        }


def distance_of(model: Model) -> str:
    """The Cook's distance to show. The whole one is NaN for a deletion that empties a level."""
    return "partial_cooks_d" if model.effects else "cooks_d"


def change_columns(
    model: Model, found: Changes, one_step: Changes, sizes: np.ndarray | int
) -> dict[str, np.ndarray]:
    """The measures of ``found``, with some by one step beside them, and the status."""
    rough, codes = statistics(model, one_step, sizes), found.codes
    if not model.root_dispersion:
        codes = np.where(codes, codes, Status.EXACT_FIT)
    beside = {f"one_step_{name}": rough[name] for name in ("cooks_d", "partial_cooks_d", "dfbeta")}
    return statistics(model, found, sizes) | beside | {"status": status_names(codes)}


def shown_changes(model: Model) -> tuple[str, ...]:
    """What a table of subsets of a GLM displays."""
    distance = distance_of(model)
    return distance, f"one_step_{distance}", "deviance_change", "leverage", "status"
