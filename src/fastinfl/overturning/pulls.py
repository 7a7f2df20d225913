"""What each row alone does to one coefficient, and to its standard error."""

from dataclasses import dataclass

import numpy as np

from ..data.source import CLUSTER, Block
from ..deletion.coordinates import direction_of, unit_of
from ..executor import Executor
from ..model.model import Model
from ..model.selection import in_use
from ..rows.passes import measure_all
from .target import Target


def _clusters_in(block: Block) -> np.ndarray:
    return block.further[CLUSTER]


@dataclass(frozen=True)
class Pulls:
    """The rows in use, in the units of a search, where Σa² and Σe² are 1."""

    model: Model
    coefficient: int
    rows: np.ndarray  # their positions
    q: np.ndarray  # without the part of any absorbed effects
    a: np.ndarray  # the effect of a row's response on the coefficient
    e: np.ndarray
    h: np.ndarray  # the whole leverage
    gap: np.ndarray  # 1 − h, and NaN where that is zero

    @classmethod
    def of(cls, model: Model, coefficient: int, run: Executor) -> "Pulls":
        names = ["q", "weighted_residual", "leverage", "leverage_gap"]
        columns, codes = measure_all(model, names, run)
        rows = np.flatnonzero(in_use(codes))
        used = slice(None) if len(rows) == len(codes) else rows
        q, e, h, gap = (columns[name][used] for name in names)
        a, scale = q @ direction_of(model, coefficient), model.solution.root_rss or 1.0
        return cls(model, coefficient, rows, q, a, e / scale, h, gap)

    def clusters(self, run: Executor) -> np.ndarray:
        """Each row's cluster. Without clusters, each row is its own."""
        source = self.model.source
        if CLUSTER not in source.further:
            return np.arange(len(self.rows))
        return np.concatenate(list(source.map(_clusters_in, run, "Reading clusters")))[self.rows]

    def _sandwich_growth(self, run: Executor) -> np.ndarray:
        """About how much each deletion multiplies Σs², the squared scores of the clusters."""
        a, e, q, clusters = self.a, self.e, self.q, self.clusters(run)
        scores = np.bincount(clusters, a * e)
        own, move = scores[clusters], a * e / self.gap
        # The other rows' residuals and effects shift too, by their entries of the hat matrix.
        named = np.einsum("ij,ij->i", q, q)
        through_others = e * (q @ (own * a @ q)) + a * (q @ (own * e @ q)) - named * own * a * e
        loss = np.where(np.bincount(clusters)[clusters] == 1, own**2, move * (2 * own - move))
        return 1 + (2 * through_others / self.gap - loss) / (scores @ scores)

    def margins(self, target: Target, run: Executor) -> np.ndarray:
        """The margin after deleting each row alone; a guide, since robust errors are not exact."""
        model, j, a, e = self.model, self.coefficient, self.a, self.e
        coef = model.coef[j] - unit_of(model, j) * a * e / self.gap
        if target.kind == "flip":
            return -target.toward * coef
        df = model.covariance.df
        with np.errstate(all="ignore"):
            if model.covariance.kind == "classical":
                growth = (1 - e * e / self.gap) * (1 + a * a / self.gap) * df / max(df - 1, 1)
            else:
                growth = self._sandwich_growth(run)
            spread = model.stderr[j] * np.sqrt(np.maximum(growth, 1e-2) * df)
        return target.margin(coef, spread, df)
