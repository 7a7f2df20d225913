"""Gives the kernel of measures a few columns that say all it needs of rows with coded dummies."""

from dataclasses import dataclass

import numpy as np

from ...design.coded import Coded
from ...kernels.measures import Geometry
from ...model.coded import map_rows

_PREDICTION, _FIRST_Q, _DISTANCE, _FIRST_DIRECTION = range(4)


@dataclass(frozen=True)
class Summary:
    """The columns are a row's prediction, the first entry of its q, its distance for WSSD, any Cx
    and last the length of the rest of q. ``geometry`` reads them.
    """

    whole: Geometry
    maps: np.ndarray
    geometry: Geometry

    @classmethod
    def of(cls, whole: Geometry, is_directed: bool) -> "Summary":
        directions = whole.directions @ whole.whiten[:-1] if is_directed else whole.whiten[:0]
        maps = np.vstack([whole.whiten[-1], whole.whiten[0], 0 * whole.shift, directions])
        lines = np.eye(len(maps) + 3)[1:]  # of the data tile, which starts with √w
        geometry = whole._replace(
            shift=lines[-1] * whole.shift[-1],
            whiten=lines[[_FIRST_Q, -2, _PREDICTION]],
            directions=lines[_FIRST_DIRECTION:-2],
            means=0 * lines[0],
            spreads=lines[_DISTANCE],
            directs_data=True,
        )
        return cls(whole, maps, geometry)

    @np.errstate(invalid="ignore", over="ignore")  # in rows that are not in use
    def columns(self, x: Coded, y: np.ndarray) -> np.ndarray:
        whole = self.whole
        columns = map_rows(x, y, whole.shift, whole.whiten[1:-1], self.maps)
        if whole.spreads.any():
            layout, means = x.layout, (whole.means + whole.shift)[1:-1]
            squares = whole.spreads[1:-1] ** 2
            numbers = np.square(x.numbers - means[layout.numeric])
            # A dummy is as far from its mean as if it were 0, and further by this if it is 1.
            dummies = x.of_dummies(squares * (1 - 2 * means), 0 * means)
            dummies += layout.of_levels(squares * means**2).sum()
            distances = np.einsum("ij,j->i", numbers, squares[layout.numeric]) + dummies
            columns[:, _DISTANCE] = np.sqrt(distances.clip(0))
        return columns
