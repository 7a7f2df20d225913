"""How strong the instruments are, and whether that rests on one row or cluster."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import text
from ..deletion.budget import HELD_CELLS, Budget
from ..deletion.deleter import Deleter, deleter_of
from ..deletion.groups import Groups
from ..deletion.left_out import LeftOut, leave_each
from ..deletion.refits import refit
from ..executor import Executor
from ..measures.leave_out import unit_phrase
from ..model.estimator import FirstStage
from ..model.model import Model
from ..model.quantities import read_quantity

WEAK = 10  # Staiger and Stock's rule of thumb for the first-stage F
_SECONDS = 0.2  # of reckoned work, to rank the units
_REFITTED = 3  # units of each kind, since that ranking is by one mix of the instruments
_MOST_ROWS = HELD_CELLS // 8  # each has about eight numbers held


class Strength(NamedTuple):
    """The first stage of one endogenous column, conditional on any others."""

    name: str
    f: float
    is_conditional: bool
    is_checked: bool = True  # against each unit
    found: LeftOut | None = None  # with the ``entry`` that it rests on, if there is one
    entry: int = 0
    f_without: float = 0.0


def _stages(model: Model) -> dict[str, FirstStage]:
    """Each column can have a large F of its own, though the instruments cannot tell them apart."""
    return model.estimator.first_stages(model, conditional=True)


def _f_without(whole: Model, name: str, rows: np.ndarray, run: Executor) -> float:
    """Zero if no estimate is left."""
    rest = refit(whole, rows, run).model
    return _stages(rest)[name].f if rest and name not in rest.aliased else 0.0


def _weakest(
    whole: Model, name: str, stage: FirstStage, deleter: Deleter, groups: Groups
) -> tuple[float, LeftOut, int]:
    """The strongest mix of the instruments ranks the units, and refits give their F."""
    (at, weights), names = stage.strongest_mix(), stage.model.names
    weights = weights / weights[np.abs(weights).argmax()]
    mix = {names[i]: w for i, w in zip(at, weights, strict=True)}
    quantity, run = read_quantity(stage.model, mix), deleter.run
    [found] = leave_each(deleter, [quantity], groups, 0.05, Budget(_SECONDS))
    t = np.where(np.isnan(found.values), -np.inf, found.after.t * np.sign(found.before.t))
    entries = np.argsort(t)[:_REFITTED]
    strengths = [_f_without(whole, name, rows, run) for rows in groups.each(entries)]
    least = int(np.argmin(np.nan_to_num(strengths, nan=np.inf)))
    return strengths[least], found, int(entries[least])


def _judge(whole: Model, name: str, stage: FirstStage, run: Executor) -> Strength:
    model, f = stage.model, stage.f
    strength = Strength(name, f, stage.others > 0)
    if not np.isfinite(f) or not f:
        return strength
    if model.n_rows > _MOST_ROWS:
        return strength._replace(is_checked=False)
    clusters = [Groups.clusters(model, way, run) for way in model.variance.ways]
    deleter = deleter_of(model, run)
    for groups in [*clusters, deleter.single_rows]:
        without, found, entry = _weakest(whole, name, stage, deleter, groups)
        # A fall that leaves it far above the rule of thumb is no news.
        if without < WEAK <= f or without < min(f / 2, 2 * WEAK):
            return strength._replace(found=found, entry=entry, f_without=without)
    return strength


def judge_instruments(model: Model, run: Executor) -> list[Strength]:
    """For each endogenous column that has an estimate."""
    stages = _stages(model).items()
    return [_judge(model, name, stage, run) for name, stage in stages if name not in model.aliased]


def _tell(one: Strength) -> str:
    name = text.printable(one.name, 30)
    given = ", given the other endogenous columns," if one.is_conditional else ""
    f = f"the first-stage F{given} is {text.cell(float(f'{one.f:.3g}'))}"
    if np.isnan(one.f):
        return f"The first stage of {name} has no F, since its errors cannot be estimated."
    rests = ""
    if one.found:
        unit = unit_phrase(one.found, np.array([one.entry]))
        rests = f"rests on {unit}: {f}, and {one.f_without:.3g} without it."
    if one.f < WEAK:
        said = f"The instruments for {name} are weak, so its estimate and its test are unreliable"
        return (
            f"{said}. What strength they have {rests}" if rests else f"{said}: {f}, under {WEAK}."
        )
    if rests:
        return f"The strength of the instruments for {name} {rests}"
    unchecked = " Whether one row or cluster carries it was not checked at this size."
    return f"For {name}, {f}.{'' if one.is_checked else unchecked}"


def tell_strengths(strengths: Sequence[Strength]) -> tuple[list[str], list[str]]:
    """The causes for concern, and the plain facts."""
    concerns, facts = list[str](), list[str]()
    for one in strengths:
        (facts if one.f >= WEAK and not one.found else concerns).append(_tell(one))
    return concerns, facts
