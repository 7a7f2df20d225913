"""What another package's result says, and the check that our fit says the same."""

from dataclasses import dataclass, field

import numpy as np

from ...deletion.single.passes import measure_all
from ...errors import InputError, listing, warn
from ...executor import Executor
from ...model.model import Model
from ...model.selection import in_use

_SAME_FIT = 1e-3  # of the residuals' length; the peers iterate to remove effects
_SAME_ERRORS = 1e-4


@dataclass
class Peer:
    """A result's estimates by name, and the residuals of the rows that it used."""

    package: str
    coef: dict[str, float]
    stderr: dict[str, float]
    rows: np.ndarray  # their positions
    residuals: np.ndarray | None  # None if it keeps none
    causes: list[str] = field(default_factory=list)  # for which errors may differ
    lost_vcov: str | None = None  # a kind of covariance that is not built


def _check_fit(peer: Peer, model: Model, run: Executor) -> None:
    """Residuals are the same however the terms are coded and named."""
    columns, codes = measure_all(model, ["residual"], run)
    ours, is_used = columns["residual"][peer.rows], in_use(codes)[peer.rows]
    if not is_used.all():
        warn(
            f"{peer.package} counts {(~is_used).sum():,} rows that tell nothing and are left out "
            "here. So n differs, and the standard errors may."
        )
    if peer.residuals is None:
        return
    gap = np.linalg.norm((ours - peer.residuals)[is_used])
    if not gap <= _SAME_FIT * np.linalg.norm(ours[is_used]) + 16 * model.solution.root_noise:
        raise InputError(
            f"This result of {peer.package} cannot be reproduced: its residuals differ from those "
            "of the same model here. It may not have converged, or have terms that depend on rows "
            "which it dropped. Pass the data that it was fitted to, or use fit_formula."
        )


def check_agreement(peer: Peer, model: Model, run: Executor) -> None:
    """Refuse a result that is another model, and say where only its report of it differs."""
    _check_fit(peer, model, run)
    coef, stderr = (
        np.array([own.get(n, np.nan) for n in model.names]) for own in (peer.coef, peer.stderr)
    )
    is_same = np.abs(coef - model.coef) <= _SAME_FIT * (np.abs(coef) + np.nan_to_num(stderr))
    same = set(np.array(model.names)[is_same])
    if others := [name for name in peer.coef if name not in same]:
        if peer.residuals is None:
            raise InputError(
                f"{listing(others)} of this result cannot be reproduced. Pass the very data that "
                "it was fitted to, or use fit_formula."
            )
        warn(
            f"The fit is the same, but {listing(others)} of {peer.package} has no equal here: "
            "it is absorbed, or its terms are named or coded in another way."
        )
    if peer.lost_vcov:
        kind = model.variance.name
        warn(f"The {peer.lost_vcov} covariance is not carried over: standard errors are {kind}.")
        return
    ratios = np.where(is_same & (stderr > 0), model.stderr / np.where(stderr > 0, stderr, 1), 1.0)
    if (gaps := np.nan_to_num(np.abs(ratios - 1))).max(initial=0.0) > _SAME_ERRORS:
        j, causes = int(gaps.argmax()), peer.causes or ["it counts its parameters in another way"]
        warn(
            f"For {model.names[j]!r}, the {model.variance.name} errors here are {ratios[j]:.5g} "
            f"times those of {peer.package}: {'; and '.join(causes)}."
        )
