"""Average marginal effects: the mean derivative, or mean difference, of the predicted mean."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from ..design.builder import OFFSET
from ..design.counterfactual import Counterfactual, Setter, counterfactual
from ..design.levels import spelling
from ..design.source import Block, tree_reduce
from ..errors import InputError, check_choice
from .hypotheses import Linear, Linearization, Quantity
from .model import Model
from .selection import Selection

T = TypeVar("T")
_STEP = 1e-5  # near the cube root of the precision, which balances truncation and rounding
_KINK = 1e3  # times a column's mean slope, at most; a jump of the column makes it near 1/_STEP
_UNIDENTIFIED = 1e-5  # a share of the gradient, beyond the error of the differences
_MOST_HELD = 10**7  # numbers that are kept for refits: 80 MB


def _logit(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return special.expit(eta) * special.expit(-eta), -np.tanh(eta / 2)


# By link: the derivative of the mean by the linear predictor, and the derivative of its log.
_SLOPES: dict[str, Callable[[np.ndarray], tuple[Any, Any]]] = {
    "identity": lambda eta: (1.0, 0.0),
    "log": lambda eta: (np.exp(eta), 1.0),
    "logit": _logit,
    "probit": lambda eta: (np.exp(-eta * eta / 2) / math.sqrt(2 * math.pi), -eta),
    "cloglog": lambda eta: (np.exp(eta - np.exp(eta)), -np.expm1(eta)),
    "inverse": lambda eta: (-1 / eta**2, -2 / eta),
}


class _ChangedRows(NamedTuple):
    """The rows in use of one block. Changes have a column for each that moves, then the offset."""

    positions: np.ndarray
    block: Block
    changes: Iterable[np.ndarray]  # at each level; or the one derivative


def _in_use(selection: Selection, block: Block) -> np.ndarray:
    return np.arange(len(block))[selection.used(block, inspect=True)]


def _survey(is_factor: bool, selection: Selection, block: Block, setter: Setter) -> Any:
    """The distinct values, or three with both extremes; and the extremes of the moving columns."""
    used = _in_use(selection, block)
    values, own = np.unique(setter.values[used]), setter.own[used]
    if not is_factor and len(values) > 3:
        values = values[[0, 1, -1]]
    return values, own.min(axis=0, initial=np.inf), own.max(axis=0, initial=-np.inf)


class _Range(NamedTuple):
    """Of a continuous variable, and how far each column moves over it."""

    low: float
    high: float
    spans: np.ndarray

    def derivative(self, setter: Setter) -> np.ndarray:
        """That of the parabola through three points within the range; NaN where there is none."""
        x, width = setter.values, self.high - self.low
        step = _STEP * np.clip(np.abs(x), _STEP * width, width)
        down = x + np.where(x - step < self.low, 2 * step, -step)
        up = x + np.where(x + step > self.high, -2 * step, step)
        a, b = (down - x)[:, None], (up - x)[:, None]
        at_a, at_b = (setter.change(down) / a), (setter.change(up) / b)
        kink = np.where(a * b < 0, _KINK, 1.0) * self.spans / width
        smooth = np.abs(at_a - at_b) <= kink + np.abs(at_a + at_b) / 20
        return np.where(smooth, (b * at_a - a * at_b) / (b - a), np.nan)


def _rows(at: Any, selection: Selection, block: Block, setter: Setter) -> _ChangedRows:
    """``at`` is a `_Range`, or the levels. Their changes are made one at a time."""
    used = _in_use(selection, block)
    with np.errstate(invalid="ignore", divide="ignore"):
        changes = [at.derivative(setter)] if isinstance(at, _Range) else map(setter.change, at)
    return _ChangedRows(block.start + used, block.pick(used), (change[used] for change in changes))


def _held(rows: _ChangedRows) -> _ChangedRows:
    return rows._replace(changes=list(rows.changes))


def _then(first: Callable[..., Any], second: Callable[[Any], T], *arguments: Any) -> T:
    return second(first(*arguments))


def _times(block: Block, slopes: np.ndarray) -> np.ndarray:
    """X·slopes, without spelling out dummies."""
    found, coded = block.numbers @ slopes[block.numeric], block.coded
    return found + coded.sum_of_levels(coded.layout.of_levels(slopes)) if coded else found


def _totals(block: Block, weights: np.ndarray) -> np.ndarray:
    """X′·weights, likewise."""
    if not (coded := block.coded):
        return weights @ block.x
    found = np.zeros(coded.layout.width + 1)  # the last takes the levels without a dummy
    for line in coded.codes:
        found += np.bincount(coded.layout.columns[line] % len(found), weights, len(found))
    found[block.numeric] = weights @ block.numbers
    return found[:-1]


class _MeanFunction(NamedTuple):
    """One estimate. ``coef`` has the constant, each column of the blocks, and 1 for the offset."""

    coef: np.ndarray
    moving: np.ndarray  # the positions in it that a change has columns for
    link: str
    mean_at: Callable[[np.ndarray], np.ndarray]
    is_derivative: bool
    without: np.ndarray

    def sums(self, rows: _ChangedRows) -> np.ndarray:
        """For each change: the total weight, the total effect, and its gradient by ``coef``."""
        block, lines = rows.block, []
        w = (block.w if block.w.size else 1.0) * ~np.isin(rows.positions, self.without)
        eta, is_linear = np.zeros(len(block)), self.link == "identity"
        if not is_linear:
            eta = self.coef[0] + _times(block, self.coef[1:-1]) + block.further.get(OFFSET, 0.0)
            eta = np.where(w > 0, eta, 1.0)  # a deleted row may lie beyond the link's range
        for change in rows.changes:
            move = np.where(w > 0, change @ self.coef[self.moving], 0.0)
            slope, bend = _SLOPES[self.link](eta if self.is_derivative else eta + move)
            effect = slope * move if self.is_derivative else self.mean_at(eta + move)
            gradient = np.zeros(len(self.coef))
            if not is_linear:
                along = w * (effect * bend if self.is_derivative else slope)
                gradient[:-1] = along.sum(), *_totals(block, along)
            gradient[self.moving] += (w * slope) @ change
            lines.append(np.r_[w.sum(), w @ effect, gradient])
        return np.array(lines)


class MarginalEffect(Quantity):
    """Of a variable over a `_Range`; or of each of its levels ``at``, against the first."""

    def __init__(self, model: Model, name: str, variable: Counterfactual, at: Any) -> None:
        source, self._variable = model.spec.source, variable
        places = {column: j for j, column in enumerate(source.names, 1)}
        # Where each coefficient stands in `_MeanFunction.coef`. An added intercept comes first.
        self._places = np.array([places.get(own, 0) for own in model.names[model.n_contrasts :]])
        self._estimated = ~np.isnan(model.coef[model.n_contrasts :])
        self._moves = np.isin(self._places - 1, variable.columns)
        used = self._estimated & (self._moves | (model.estimator.link != "identity"))
        super().__init__(model, name, np.flatnonzero(used) + model.n_contrasts)
        self._is_derivative = isinstance(at, _Range)
        self.is_joint = not self._is_derivative and len(at) > 2
        self._origin = np.r_[0.0, source.origin[:-1], 0.0]
        self._read = partial(_rows, at, model.selection)
        changes = (len(variable.columns) + 1) * (1 if self._is_derivative else len(at))
        self._held = None
        if model.n * (len(source.names) + changes) <= _MOST_HELD:
            self._held = list(variable.map(partial(_then, self._read, _held), model.spec.run))

    def _sums(self, model: Model) -> Iterator[np.ndarray]:
        coef, estimator = np.eye(1, len(self._origin), len(self._origin) - 1)[0], model.estimator
        coef[self._places] = np.nan_to_num(model.coef[model.n_contrasts :])
        coef[0] += coef @ self._origin
        moving = np.r_[self._variable.columns + 1, -1]
        link = estimator.link, np.positive if estimator.link == "identity" else estimator.mean_at
        sums = _MeanFunction(coef, moving, *link, self._is_derivative, model.selection.without).sums
        if self._held is None:
            return self._variable.map(partial(_then, self._read, sums), model.spec.run)
        return map(sums, self._held)

    def _is_identified(self, model: Model, gradient: np.ndarray) -> np.ndarray:
        """Whether it is the same for all estimates that fit alike, where columns are aliased.

        A column that the whole fit has dropped is no part of the model, unless it moves.
        """
        solution, first = model.solution, int(model.design.added_intercept)
        null = solution.null[
            np.r_[False, (self._estimated | self._moves)[first:], False][~solution.basis]
        ]
        own = gradient[:, np.r_[0, self._places[first:]]]
        level = own[:, :1] * solution.shift[:-1]
        sizes = (np.abs(own) + np.abs(level)) @ np.abs(null[:, :-1]).T
        return (np.abs((own - level) @ null[:, :-1].T) <= _UNIDENTIFIED * sizes).all(axis=1)

    def linearize_many(self, coef: np.ndarray) -> None:
        return None

    def linearize(self, model: Model) -> Linearization:
        sums = tree_reduce(self._sums(model), np.add)
        means = sums[:, 1:] / sums[:, :1]
        means = means if self._is_derivative else means[1:] - means[0]
        means[~self._is_identified(model, means[:, 1:])] = np.nan
        gradient = means[:, 1:] + means[:, [1]] * self._origin
        return means[:, 0], gradient[:, self._places[self.used - self._contrasts]]

    def is_estimable(self, whole: Model, rest: Model) -> bool:
        keeps_rank = not (whole.solution.basis & ~rest.solution.basis).any()
        return keeps_rank or bool(np.isfinite(self.linearize(rest)[0]).all())


def _is_reference(values: np.ndarray, block: Block, setter: Setter) -> np.ndarray:
    """For each level, whether its dummies are all zero."""
    return np.array(
        [not np.nan_to_num(setter.own + setter.change(v))[:, :-1].any() for v in values]
    )


def _settings(model: Model, variable: Counterfactual, level: str | None) -> Any:
    """The `_Range` of a continuous variable; or the reference level, and then the others."""
    survey, run = partial(_survey, variable.is_factor, model.selection), model.spec.run
    parts, lows, highs = zip(*variable.map(survey, run), strict=True)
    values = np.unique(np.concatenate(parts))
    if len(values) < 2:
        raise InputError(
            f"{variable.name!r} has one value in the rows in use, so it has no effect."
        )
    if len(values) > 2 and not variable.is_factor:
        if level is not None or variable.has_steps:
            raise InputError(
                f"{variable.name!r} is continuous, so it has no levels, and no derivative where a "
                "term cuts it into steps. Make the steps a column of the data, and name that."
            )
        return _Range(values[0], values[-1], np.max(highs, axis=0) - np.min(lows, axis=0))
    if variable.is_factor:
        zero = np.all(list(variable.map(partial(_is_reference, values), run)), axis=0)
        values = np.r_[values[zero.argmax()], np.delete(values, zero.argmax())]
    if level is None:
        return values
    names = [spelling(name) for name in variable.level_names(values[1:])]
    level = level if level in names else level.removeprefix("T.")
    what = f"level to compare with {variable.level_names(values[:1])[0]!r}:"
    return values[[0, 1 + names.index(check_choice(what, level, names))]]


def read_effect(model: Model, argument: str) -> Quantity:
    """The effect of a variable such as ``x``, or of one of its levels, as in ``g[b]``."""
    source, link, name = model.spec.source, model.estimator.link, f"ame({argument})"
    if link not in _SLOPES or (model.absorbed and link != "identity"):
        raise InputError(
            f"{name} is not built for {model.estimator.title} with absorbed effects: it depends "
            "on them, and they have no errors. Put the factors among the predictors, or test the "
            "coefficient."
        )
    found = re.fullmatch(r"(?:`([^`]+)`|(.+?))(?:\[(.+)\])?", argument) or [argument] * 4
    given = (argument, None) if argument in model.terms else (found[1] or found[2], found[3])
    variable = counterfactual(source, given[0], model.source.names)
    effect = MarginalEffect(model, name, variable, _settings(model, variable, given[1]))
    values, weights = effect.linearize(model)
    if not (np.isfinite(values).all() and np.isfinite(weights).all() and weights.any()):
        raise InputError(
            f"The fit does not determine {name}. It needs an aliased coefficient, a combination of "
            "levels that no row has, or a derivative where a term has none, as a root has at zero. "
            "Simplify the terms that hold the variable."
        )
    if link == "identity" and variable.stands_alone and not effect.is_joint:
        return Linear(model, name, np.bincount(effect.used, weights[0], len(model.names)))
    return effect
