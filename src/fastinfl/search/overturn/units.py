"""What is deleted at a time: a row, or a whole group."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import text
from ...deletion.deletions import Sets
from ...deletion.grouped import group_sets, rows_in_use
from ...design.grouping import by_cluster
from ...executor import Executor
from ...model.model import Model


@dataclass(frozen=True)
class Units:
    """Rows, known by their positions; or the groups that have rows in use, numbered from 0."""

    count: int
    codes: np.ndarray | None = None  # each input row's group, and −1 if it is not in use
    names: np.ndarray | None = None  # of the groups
    labels: Any = None  # as they were given
    column: str | None = None  # that they are from, if it has a name
    groups: Sets | None = None
    are_clusters: bool = False
    kind: str | None = None  # such as "year cluster", where a fit has clusters of two kinds

    @classmethod
    def of(cls, model: Model, labels: Any, run: Executor) -> "Units":
        """The groups that ``labels`` gives, or without them the rows."""
        if labels is None:
            return cls(model.n)
        names, sets = group_sets(model, labels, run)
        codes = np.full(model.n_rows, -1, np.int64)
        codes[sets.rows] = sets.owners
        column = labels if isinstance(labels, str) else None
        return cls(len(names), codes, names, labels, column, sets)

    @classmethod
    def clusters(cls, model: Model, way: str, run: Executor) -> "Units":
        """Those of one way of clustering, or the levels of a random factor."""
        found, name = (
            cls.of(model, by_cluster(model.source, way), run),
            model.source.factors[way].name,
        )
        are_clusters = way in model.variance.ways
        kinds = len(model.variance.ways if are_clusters else model.random_terms)
        kind = f"{text.printable(name, 30)} {'cluster' if are_clusters else 'group'}"
        return replace(
            found, column=name, are_clusters=are_clusters, kind=kind if kinds > 1 else None
        )

    @classmethod
    def or_clusters(cls, model: Model, labels: Any, run: Executor) -> "Units":
        """As `of`, but without ``labels`` any clusters of the fit, in its first way."""
        if labels is not None or not model.variance.by_cluster:
            return cls.of(model, labels, run)
        return cls.clusters(model, model.variance.ways[0], run)

    @property
    def noun(self) -> str:
        return self.kind or ("row" if self.codes is None else "group")

    def sets(self, model: Model, run: Executor) -> Sets:
        """The rows of each."""
        return self.groups or Sets.of(rows_in_use(model, run)[:, None])

    def labels_of(self, model: Model, units: np.ndarray) -> np.ndarray:
        """Rows without labels go by their positions."""
        labels = model.source.labels(units) if self.names is None else self.names[units]
        return units if labels is None else np.asarray(labels)

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        """The ascending positions of the rows of some units."""
        return np.sort(units) if self.codes is None else np.flatnonzero(np.isin(self.codes, units))

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """The units that some rows in use belong to, ascending."""
        return np.unique(rows if self.codes is None else self.codes[rows])
