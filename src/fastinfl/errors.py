"""The package's error and warning, and the checks of arguments that raise them."""

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from .text import and_more


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    If a GLM is partly separated, ``rows`` holds the positions of all rows that are predicted
    perfectly. Otherwise it is None.
    """

    rows: Any = None


class InfluenceWarning(UserWarning):
    """A result that is doubtful or incomplete."""


def warn(message: str) -> None:
    """Warn from the first caller outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("fastinfl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InfluenceWarning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from fastinfl's '{extra}' extra. "
            f'In the fastinfl folder, run: pip install ".[{extra}]"'
        ) from error


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Quote the first few values for a message."""
    items = [repr(value) for value in values]
    return ", ".join(items[:most]) + and_more(len(items), most)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    options = list(choices)
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {name} {value!r}.{hint} Choose from {listing(options, 30)}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, upper: float, closed: bool = False) -> float:
    """Return ``value`` if it lies above 0 and below ``upper``, or at it if ``closed``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and (0 < value < upper or (closed and value == upper))):
        bound = "at most" if closed else "below"
        limit = "" if upper == float("inf") else f" and {bound} {upper:g}"
        raise InputError(f"{name} must be a number above 0{limit}, not {value!r}.")
    return float(value)


def check_level(name: str, value: Any) -> float:
    """Return ``value`` if it can be the level of a test."""
    return check_number(name, value, 1.0)
