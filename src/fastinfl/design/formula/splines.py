"""The bases of R's ``ns`` and ``bs``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, check_count, require, warn
from ..reading import read_numbers
from ..source import check_width

_CUBIC = 3  # the degree of ns, and the default of bs


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """By formulaic's protocol, its ``_state`` then carries knots or means to new rows."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def as_basis(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of x and a size, whose columns are counted before they are built."""

    def basis(x: Any, *args: Any, **named: Any) -> Any:
        for size in (*args[:1], named.get("df"), named.get("degree")):
            check_width(int(size) if isinstance(size, int | float) else 0)
        return function(x, *args, **named)

    return stateful(basis)


def _boundary(name: str, x: np.ndarray, given: Any) -> np.ndarray:
    if given is None:
        if not len(x) or x.min() == x.max():
            raise InputError(f"{name} needs a variable that varies. Leave the term out.")
        return np.array([x.min(), x.max()])
    ends = np.sort(np.ravel(given).astype(float))
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise InputError(f"Boundary.knots of {name} must be two different numbers, as in c(0, 10).")
    return ends


def _quantile_knots(name: str, x: np.ndarray, count: int, ends: np.ndarray) -> np.ndarray:
    """Ties may put some on a boundary. As in R, those move an eighth of the way to the next."""
    x = x[(x >= ends[0]) & (x <= ends[1])]
    if count and not len(x):
        raise InputError(f"No value lies within the Boundary.knots of {name}. Widen them.")
    knots = np.quantile(x, np.arange(1, count + 1) / (count + 1)) if count else np.empty(0)
    for end in ends[np.isin(ends, knots)]:
        others = knots[knots != end]
        if not len(others):
            raise InputError(
                f"So many values are {end:g} that all knots of {name} fall on that boundary. "
                "Pass knots instead of df."
            )
        knots[knots == end] += (others[np.abs(others - end).argmin()] - end) / 8
        warn(f"Ties put knots of {name} on the boundary {end:g}, so they are moved inside.")
    return knots


def _knots(
    name: str, x: np.ndarray, df: Any, knots: Any, boundary: Any, least_df: int, degree: int
) -> np.ndarray:
    """The whole sequence, with repeated ends. ``least_df`` is that without inner knots."""
    x = x[np.isfinite(x)]
    ends = _boundary(name, x, boundary)
    if knots is not None:
        inner = np.sort(np.ravel(knots).astype(float))
        if not ((inner > ends[0]) & (inner < ends[1])).all():
            raise InputError(
                f"The knots of {name} must lie strictly between {ends[0]:g} and {ends[1]:g}. "
                "Move them, or pass wider Boundary.knots."
            )
    else:
        df = least_df if df is None else int(df) if isinstance(df, float) and not df % 1 else df
        count = check_count(f"df of {name}", df, least_df) - least_df
        inner = _quantile_knots(name, x, count, ends)
    return np.r_[[ends[0]] * (degree + 1), inner, [ends[1]] * (degree + 1)]


def _b_splines(knots: np.ndarray, degree: int, intercept: bool) -> Any:
    """A function of x, with a column for each B-spline. Its outer pieces go on for ever."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    return BSpline(knots, np.eye(len(knots) - degree - 1)[:, int(not intercept) :], degree)


def _columns(basis: np.ndarray, x: np.ndarray, intercept: bool) -> Any:
    """Numbered from 1. Beside a constant the last is left out, which is the one that R aliases."""
    undefined = ~np.isfinite(x)
    basis[undefined] = x[undefined, None]
    columns = dict(enumerate(basis.T, 1))
    values = require("formulaic.materializers.types", "formula").FactorValues
    return values(columns, kind="numerical", spans_intercept=intercept, drop_field=len(columns))


def natural_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any] | None = None,
) -> Any:
    """R's ``ns``: cubic between the boundary knots, and linear beyond them."""
    x, state = read_numbers(x, "The variable of ns").floats(), {} if _state is None else _state
    if "knots" not in state:
        state["knots"] = _knots("ns", x, df, knots, Boundary_knots, 1 + bool(intercept), _CUBIC)
    splines, ends = _b_splines(state["knots"], _CUBIC, intercept), state["knots"][[0, -1]]
    within = np.clip(x, *ends)
    basis = splines(within) + (x - within)[:, None] * splines(within, 1)
    # Keep the mixes without curvature at the ends. Householder's QR chooses the same ones as R.
    curvature = splines(ends, 2) + 0.0  # a negative zero would turn a reflection round
    straight = np.linalg.qr(curvature.T, "complete")[0][:, 2:]
    return _columns(basis @ straight, x, intercept)


def _as_in_r(
    x: Any,
    df: Any,
    knots: Any,
    state: dict[str, Any],
    degree: int = _CUBIC,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Any:
    x, degree = read_numbers(x, "The variable of bs").floats(), check_count("degree of bs", degree)
    if "knots" not in state:
        least_df = degree + bool(intercept)
        state["knots"] = _knots("bs", x, df, knots, Boundary_knots, least_df, degree)
    return _columns(_b_splines(state["knots"], degree, intercept)(x), x, intercept)


def b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    *more: Any,
    _state: dict[str, Any] | None = None,
    **named: Any,
) -> Any:
    """formulaic's ``bs`` for each call that it takes, and R's for the others."""
    only_r = {"intercept", "Boundary_knots"} & named.keys()
    only_formulaic = {"include_intercept", "lower_bound", "upper_bound", "extrapolation"}
    only_formulaic &= named.keys()
    if only_r and only_formulaic:
        raise InputError(
            f"bs has R's {min(only_r).replace('_', '.')} beside formulaic's {min(only_formulaic)}. "
            "Use intercept and Boundary.knots, or include_intercept, lower_bound and upper_bound."
        )
    r_knots = knots is not None and (df is not None or np.isscalar(knots))
    if only_r or (r_knots and not only_formulaic):
        return _as_in_r(x, df, knots, {} if _state is None else _state, *more, **named)
    knots = None if knots is None else [knots] if np.isscalar(knots) else sorted(knots)
    theirs = require("formulaic.transforms", "formula").basis_spline
    return theirs(x, df, knots, *more, _state=_state, **named)


SPLINES: dict[str, Callable[..., Any]] = {"ns": natural_spline, "bs": b_spline}
