"""Bounds on sums over any k items, which take no account of the angles between rows."""

from typing import NamedTuple

import numpy as np

from .items import Items, top_sums


class Sums(NamedTuple):
    """Each has an entry for each k, and a letter in docs/audits.md."""

    errors: np.ndarray  # E
    effects: np.ndarray  # A
    pull: np.ndarray  # G
    second_order: np.ndarray  # N
    grow: np.ndarray  # 1/(1 − H), and huge if there is no bound
    bounded: np.ndarray  # whether H < 1
    slack: float

    @classmethod
    def of(
        cls, a: np.ndarray, e: np.ndarray, h: np.ndarray, items: Items, most: int, slack: float
    ) -> "Sums":
        errors, leverages, effects = (top_sums(items.totals(t), most) for t in (e * e, h, a * a))

        def with_root_h(values: np.ndarray, squares: np.ndarray) -> np.ndarray:
            """Σ|value|√h, by its largest terms or by Cauchy and Schwarz."""
            largest = top_sums(items.totals(np.abs(values) * np.sqrt(h)), most)
            return np.minimum(largest, np.sqrt(squares * leverages))

        room = 1 - leverages - slack
        grow = np.divide(1, room, out=np.full(most + 1, 1e100), where=room > 0)
        pull, second_order = with_root_h(e, errors), with_root_h(a, effects)
        return cls(errors, effects, pull, second_order, grow, room > 0, slack)
