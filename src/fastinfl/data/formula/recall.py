"""Keeps what a term's calls learn from the rows of a fit, such as knots and means, for new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import require


class Recall:
    """Two ways to make the calls of one expression. A call is known by its ``site`` there."""

    def __init__(self) -> None:
        self._states: dict[int, dict[str, Any]] = {}
        self._summaries: dict[int, Any] = {}

    def learn(self, site: int, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
        """On the rows of the fit."""
        if getattr(function, "__is_stateful_transform__", False):  # formulaic's protocol
            self._states[site] = {}
            return function(*args, **named, _state=self._states[site])
        value, pandas = function(*args, **named), require("pandas", "formula")
        inputs = getattr(function, "__self__", None), *args
        lengths = [len(own) for own in inputs if isinstance(own, pandas.Series)]
        shorter = isinstance(value, np.ndarray | pandas.Series) and np.shape(value)[:1] < tuple(
            lengths[:1]
        )
        if lengths and (shorter or pandas.api.types.is_scalar(value)):
            self._summaries[site] = value
        return value

    def repeat(self, site: int, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
        """On any others."""
        if site in self._summaries:
            return self._summaries[site]
        state = {"_state": self._states[site]} if site in self._states else {}
        return function(*args, **named, **state)
