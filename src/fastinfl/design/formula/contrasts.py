"""The contrasts of a factor, as R spells them and as formulaic does."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

from ...errors import InputError, check_choice, listing, require

R_KINDS = ("treatment", "sum", "helmert", "poly", "SAS")


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not value % 1


@dataclass(frozen=True)
class ContrastScheme:
    """``contr.sum`` or the like, with any arguments. What those mean depends on the levels."""

    kind: str
    args: tuple[Any, ...] = ()
    named: Mapping[str, Any] = field(default_factory=dict)
    counts_base: bool = False  # from 1, as R does. To formulaic the base is a level.

    def __call__(self, *args: Any, **named: Any) -> "ContrastScheme":
        return replace(self, args=args, named=named)

    def _starts_with_count(self, levels: Sequence[Any]) -> bool:
        """R's first argument is the number of levels. formulaic's may be the base."""
        if not self.args or not _is_whole(self.args[0]):
            return False
        alone = len(self.args) + len(self.named) == 1
        if self.kind in ("treatment", "SAS") and alone:
            return self.args[0] not in levels
        return self.kind in R_KINDS and self.args[0] > 1

    def for_levels(self, name: str, levels: Sequence[Any]) -> Any:
        """formulaic's object for the levels of the term ``name``."""
        args, named = list(self.args), dict(self.named)
        count = args.pop(0) if self._starts_with_count(levels) else named.pop("n", None)
        if count not in (None, len(levels)):
            raise InputError(
                f"{name} has {len(levels)} levels in the complete rows, not {count}: "
                f"{listing(levels)}. Correct the number, or leave it out."
            )
        if self.kind == "treatment" and (args or "base" in named):
            base = args.pop(0) if args else named.pop("base")
            named["base"] = _base(name, base, levels, self.counts_base or count is not None)
        registry = require("formulaic.transforms", "formula").ContrastsRegistry
        return getattr(registry, self.kind)(*args, **named)


def _base(name: str, base: Any, levels: Sequence[Any], counted: bool) -> Any:
    """Among levels that are no numbers, a number can only be a position."""
    counted |= not any(isinstance(level, numbers.Real) for level in levels)
    if counted and _is_whole(base):
        if 1 <= base <= len(levels):
            return levels[int(base) - 1]
    elif base in levels:
        return base
    wanted = f"a position from 1 to {len(levels)} among" if counted else "one of"
    raise InputError(f"{name} has no base {base!r}. Pass {wanted} {listing(levels)}.")


CONTR = SimpleNamespace(**{kind: ContrastScheme(kind) for kind in (*R_KINDS, "diff", "custom")})


def read_contrasts(given: Any, base: Any) -> Any:
    """What ``C`` was given. R also takes a scheme's name as text, and the base beside it."""
    if isinstance(given, str):
        given = ContrastScheme(check_choice("contrast", given.removeprefix("contr."), R_KINDS))
    if base is None:
        return given
    if given is not None and not (isinstance(given, ContrastScheme) and given == CONTR.treatment):
        raise InputError("Only treatment contrasts have a base. Write C(g, base=2).")
    return ContrastScheme("treatment", named={"base": base}, counts_base=True)
