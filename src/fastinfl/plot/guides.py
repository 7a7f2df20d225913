"""The smooth and the band against which residuals are read."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .canvas import BAND, GUIDE, Axes

_SAMPLE, _PLACES = 20_000, 60  # more of either would not change the curve visibly
_ROUNDS = 3  # of LOWESS: one fit, and two that weigh outliers down
_FEWEST = 8  # points; through fewer, a smooth is only noise


def _local_line(offset: np.ndarray, y: np.ndarray, trust: np.ndarray, neighbours: int) -> float:
    """The height, at offset zero, of a line fitted to the nearest points."""
    distance = np.abs(offset)
    radius = np.partition(distance, neighbours - 1)[neighbours - 1]
    near = distance < radius if radius else distance == 0
    u, y = offset[near] / (radius or 1.0), y[near]
    weights = trust[near] * (1 - np.abs(u * u * u)) ** 3
    if not weights.any():
        return float(np.median(y))
    u_mean, y_mean = np.average(u, weights=weights), np.average(y, weights=weights)
    spread = np.average((u - u_mean) ** 2, weights=weights)
    if spread < 1e-6:  # ties in x leave no slope
        return float(y_mean)
    return float(y_mean - u_mean * np.average((u - u_mean) * y, weights=weights) / spread)


def smooth(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places along x and the curve's height there; both empty if the points are too few."""
    usable = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(usable) < _FEWEST:
        return np.empty(0), np.empty(0)
    if len(usable) > _SAMPLE:
        usable = np.random.default_rng(0).choice(usable, _SAMPLE, replace=False)
    x, y = x[usable], y[usable]
    many = len(x) > 1000
    neighbours = int(len(x) * (0.2 if many else 2 / 3))
    edge = 0.001 if many else 0.0  # a line to one far row would be a guess
    places = np.unique(np.quantile(x, np.linspace(edge, 1 - edge, _PLACES), method="nearest"))
    trust = np.ones(len(x))
    for _ in range(_ROUNDS):
        heights = np.array([_local_line(x - place, y, trust, neighbours) for place in places])
        misses = np.abs(y - np.interp(x, places, heights))
        if not (limit := 6 * np.median(misses)):
            break
        trust = (1 - np.minimum(misses / limit, 1) ** 2) ** 2
    return places, heights


def draw_smooth(ax: Axes, x: np.ndarray, y: np.ndarray, logarithmic: bool = False) -> None:
    """Draw a LOWESS curve through the points, if there are enough."""
    places, heights = smooth(np.log(x) if logarithmic else x, y)
    if len(places) > 1:
        style = GUIDE | {"linestyle": "-", "linewidth": 1.6}
        ax.plot(np.exp(places) if logarithmic else places, heights, label="smooth", **style)


def draw_band(ax: Axes, quantile: Callable, expected: np.ndarray, name: str) -> None:
    """Shade the central 95% of each order statistic of an independent sample."""
    n = len(expected)
    steps = np.linspace(expected[0], expected[-1], 300)
    at = np.arange(n) if n <= 300 else np.unique(np.searchsorted(expected, steps))
    low, high = (quantile(special.betaincinv(at + 1, n - at, q)) for q in (0.025, 0.975))
    x = expected[at]
    ax.plot(x, x, label=name, **GUIDE | {"zorder": 0.5})
    ax.fill_between(x, low, high, color=BAND, linewidth=0, zorder=0, label="95% pointwise band")
