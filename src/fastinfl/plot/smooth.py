"""A curve through a cloud of points: Cleveland's (1979) lowess, at a few places."""

import numpy as np

_SAMPLE, _PLACES, _ROUNDS = 20_000, 60, 3
_FEWEST = 8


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
