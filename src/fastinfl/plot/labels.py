"""Places the names of rows when the figure is drawn. Only this module imports Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.transforms import IdentityTransform

from .canvas import GREY, Axes

# Where a label may go, in order of preference: directions, and distances in points.
_TURNS = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 250, 290])
_REACHES = np.array([4, 10, 18, 28, 40, 55, 75, 100, 130])
_WAYS = np.c_[np.cos(_TURNS), np.sin(_TURNS)]


def _inside(points: np.ndarray, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    """For each centre, how many points lie within ``half`` of it on both axes."""
    return (np.abs(points[None] - centres[:, None]) < half).all(axis=2).sum(axis=1)


class LabelPlacer(Artist):
    """Moves each label, worst row first, to the nearest free spot, and draws a line to far ones."""

    def __init__(self, notes: list[Any], others: np.ndarray) -> None:
        super().__init__()
        self._notes, self._others = notes, others[:: 1 + len(others) // 500]
        self.set(zorder=3.5, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax: Axes = self.axes
        notes = [note for note in self._notes if note.axes is ax and note.get_visible()]
        if not notes:  # the user has removed them
            return
        unit, frame = renderer.points_to_pixels(1.0), ax.bbox.get_points()
        anchors = ax.transData.transform([note.xy for note in notes])
        others = ax.transData.transform(self._others)
        fixed = [t.get_window_extent(renderer) for t in ax.texts if t not in self._notes]
        taken = np.array([box.get_points() for box in fixed]).reshape(-1, 2, 2)
        reach, ways = np.repeat(_REACHES, len(_WAYS)), np.tile(_WAYS, (len(_REACHES), 1))
        for note, anchor in zip(notes, anchors, strict=True):
            half = note.get_window_extent(renderer).size / 2 + unit * np.array([2.5, 1])
            near = anchor + ways * (reach * unit)[:, None]
            centres = near + half * np.clip(2 * ways, -1, 1)
            outside = ((centres - half < frame[0]) | (centres + half > frame[1])).any(axis=1)
            clashes = _inside(taken.mean(axis=1), centres, half + np.ptp(taken, axis=1) / 2)
            cost = 1e4 * clashes + 1e3 * outside + 200 * _inside(anchors, centres, half + 2 * unit)
            covered = np.minimum(_inside(others, centres, half + unit), 4)
            best = np.argmin(cost + reach + 12 * covered)
            note.set_position((centres[best] - anchor) / unit)
            taken = np.r_[taken, [[centres[best] - half, centres[best] + half]]]
            if reach[best] > _REACHES[0]:
                line = Line2D(*np.c_[anchor, near[best]], color=GREY, linewidth=0.6)
                line.set(transform=IdentityTransform(), figure=ax.figure)
                line.draw(renderer)
