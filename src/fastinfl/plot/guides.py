"""The smooth and the band against which residuals are read."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .smooth import smooth
from .style import GUIDE, Axes

BAND = "#fdf0cf"


def draw_smooth(ax: Axes, x: np.ndarray, y: np.ndarray, logarithmic: bool = False) -> None:
    """Draw a curve through the points, if there are enough."""
    places, heights = smooth(np.log(x) if logarithmic else x, y)
    if len(places) > 1:
        style = GUIDE | {"linestyle": "-", "linewidth": 1.6}
        ax.plot(np.exp(places) if logarithmic else places, heights, label="smooth", **style)


def draw_band(
    ax: Axes, quantile: Callable[[np.ndarray], np.ndarray], expected: np.ndarray, law: str
) -> None:
    """Shade where each of independent, ordered values of a law falls 95 times in 100."""
    n = len(expected)
    steps = np.linspace(expected[0], expected[-1], 300)
    at = np.arange(n) if n <= 300 else np.unique(np.searchsorted(expected, steps))
    low, high = (quantile(special.betaincinv(at + 1, n - at, q)) for q in (0.025, 0.975))
    ax.plot(expected[at], expected[at], label=law, **GUIDE | {"zorder": 0.5})
    ax.fill_between(
        expected[at], low, high, color=BAND, linewidth=0, zorder=0, label="95% pointwise band"
    )
