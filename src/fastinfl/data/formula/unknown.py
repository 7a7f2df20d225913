"""The error for a function that a formula calls and nobody has defined."""

import builtins
import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from ...errors import InputError
from .functions import built_in_names

_ALIKE = 0.65  # enough for two swapped letters in three
_ELSEWHERE = {"ln": "log", "rcs": "ns", "s": "ns"}  # what other programs call ours


def unknown_function(name: str, known: Iterable[str]) -> InputError:
    """It suggests the nearest of the ``known`` names."""
    if name == "i":
        return InputError(
            "i() is a term of its own, as in 'y ~ x + i(k)'. Take it out of the call."
        )
    stem = name[: name.rfind(".") + 1]  # which would make all of a module's functions look alike
    known = [own for own in known if not own.removeprefix(stem).startswith("_")]
    siblings = [own for own in known if own.startswith(stem)]
    stem, known = (stem, siblings) if siblings else ("", known)
    spellings = {own.removeprefix(stem).lower(): own for own in known}
    close = difflib.get_close_matches(name.removeprefix(stem).lower(), spellings, 1, _ALIKE)
    near = _ELSEWHERE.get(name) or (spellings[close[0]] if close else None)
    hint = f" Did you mean {near!r}?" if near else ""
    return InputError(
        f"Unknown function {name!r} in the formula.{hint} A function of your own must be defined "
        "or imported where the fit is called. Otherwise compute the term as a column."
    )


def function_names(scope: Mapping[str, Any]) -> list[str]:
    """The formula's own functions and the caller's. Python's would be poor suggestions."""
    own = {n: f for n, f in built_in_names().items() if f is not getattr(builtins, n, None)}
    return [name for name, value in {**scope, **own}.items() if callable(value)]
