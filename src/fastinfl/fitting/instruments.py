"""Reads which columns are endogenous, and which are instruments."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..design.arguments import INSTRUMENTS, MATRIX
from ..design.builder import Builder, Part
from ..design.tables import is_dask
from ..errors import InputError, check_choice, listing, require
from ..estimators.instruments.estimator import TwoStage


def beside_on_dask(X: Any, instruments: Any) -> tuple[Any, int]:
    """One collection with the columns of both, and how many are instruments."""
    if not (is_dask(X) and is_dask(instruments)) or hasattr(X, "chunks") != hasattr(
        instruments, "chunks"
    ):
        raise InputError("On Dask, pass X and instruments both as Dask arrays, or both as frames.")
    if hasattr(X, "chunks"):
        both = [part[:, None] if part.ndim == 1 else part for part in (X, instruments)]
        if both[0].shape[0] != both[1].shape[0]:
            raise InputError("X and instruments differ in their rows, or their sizes are unknown.")
        return require("dask.array", "dask").hstack(both).rechunk({1: -1}), both[1].shape[1]
    X, instruments = (part.to_frame() if part.ndim == 1 else part for part in (X, instruments))
    if shared := [name for name in instruments.columns if name in X.columns]:
        raise InputError(
            f"{listing(shared)} is in both X and instruments. Pass the excluded alone."
        )
    return X.assign(**{n: instruments[n] for n in instruments.columns}), len(instruments.columns)


class Arguments(NamedTuple):
    """``endogenous`` as it was given to ``fit``. The last ``appended`` columns are instruments."""

    endogenous: Any
    appended: int = 0

    def columns(self, builder: Builder) -> tuple[list[int], list[int]]:
        """Those of the model that are endogenous, and those that are excluded instruments."""
        given: list[tuple[str, list[int]]] = []  # each column of X, and what it became
        excluded, end = [], 0
        for term in builder.terms:
            own, key = list(range(end, end := end + term.width)), term.parts[0].key
            if key.startswith(INSTRUMENTS):
                excluded += own
            else:
                given += [(builder.names[j], [j]) for j in own] if key == MATRIX else [(key, own)]
        for _ in range(self.appended):
            excluded += given.pop()[1]
        is_one = isinstance(self.endogenous, str) or not isinstance(self.endogenous, Iterable)
        names, found = dict(given), set()
        for item in [self.endogenous] if is_one else self.endogenous:
            is_position = isinstance(item, numbers.Integral) and not isinstance(item, bool)
            if is_position and 0 <= item < len(given):
                found.update(given[item][1])
            else:
                found.update(names[check_choice("endogenous column", item, names)])
        return sorted(found), excluded


def two_stage(given: Arguments | None, builder: Builder) -> TwoStage:
    """The estimator, from the arguments of ``fit`` or else from the parts of a formula."""
    parts = map(builder.columns_of, (Part.ENDOGENOUS, Part.INSTRUMENT))
    endogenous, excluded = given.columns(builder) if given else parts
    if not endogenous:
        raise InputError("There are instruments, but no endogenous column. Name at least one.")
    if len(excluded) < len(endogenous):
        raise InputError(
            f"There are too few instruments: {len(excluded)} for the endogenous "
            f"{listing(builder.names[j] for j in endogenous)}. Each needs one of its own, besides "
            "the other predictors."
        )
    return TwoStage(endogenous, excluded)
