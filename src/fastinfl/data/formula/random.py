"""The random effects of a formula, as lme4 writes them."""

from typing import NamedTuple

from ...errors import InputError
from .bar import column_name, split_bar, split_outside
from .translation import blank_words, split_sides

Names = tuple[str, ...]  # of the columns whose combinations are the levels of a factor


class Random(NamedTuple):
    """Each factor has a random intercept, but the first has the ``terms`` in its place."""

    factors: list[Names]
    terms: str


def _in_brackets(term: str) -> str | None:
    is_one = term[:1] + term[-1:] == "()" and len(split_outside(term, ")")) == 2
    return term[1:-1] if is_one else None


def _holds_a_bar(term: str) -> bool:
    """Within a call or braces a bar means "or". Within bare brackets it is lme4's."""
    insides = filter(None, map(_in_brackets, split_outside(term, "+-*:/")))
    return any(len(split_outside(text, "|")) > 1 or _holds_a_bar(text) for text in insides)


def _factors(text: str, term: str) -> list[Names]:
    """a/b stands for a and a:b."""
    try:
        steps = [map(column_name, split_outside(one, ":")) for one in split_outside(text, "/")]
        names = [tuple(step) for step in steps]
    except InputError:
        raise InputError(
            f"After the bar of {term} comes a column, an interaction a:b or a nesting a/b. "
            "Write (1 | a) + (1 | b) for two factors, and I(a | b) for a logical term."
        ) from None
    return [sum(names[: depth + 1], ()) for depth in range(len(names))]


def _read(term: str) -> list[tuple[str, Names]]:
    """The terms that vary, with each factor that they vary by."""
    parts = split_outside(_in_brackets(term) or "", "|")
    if len(parts) == 3 and not parts[1]:
        raise InputError(
            f"{term} asks for uncorrelated random effects, and those are not built. "
            "Write one bar, so that their correlation is estimated."
        )
    if len(parts) != 2 or not all(parts):
        raise InputError(
            f"{term} cannot be read as a random effect. Add each on its own, as in "
            "'y ~ x + (1 + x | subject) + (1 | item)'."
        )
    return [(parts[0], names) for names in _factors(parts[1], term)]


def _gathered(effects: list[tuple[str, Names]]) -> Random:
    effects = sorted(effects, key=lambda effect: effect[0] == "1")
    factors = [names for _, names in effects]
    for i, names in enumerate(factors):
        if set(names) in map(set, factors[:i]):
            raise InputError(
                f"{':'.join(names)} has two random terms. Independent effects of one factor are "
                f"not built: join them, as in (1 + x | {':'.join(names)})."
            )
    if len(effects) > 1 and effects[1][0] != "1":
        raise InputError(
            f"Both {':'.join(factors[0])} and {':'.join(factors[1])} have random slopes, and they "
            "are built for one factor. Give the others an intercept alone, as in (1 | item)."
        )
    return Random(factors, effects[0][0])


def split_random(right: str) -> tuple[str, Random | None]:
    """The right side of a formula without its random effects, and those."""
    if "|" not in blank_words(right) or not _holds_a_bar(right):
        return right, None
    kept, effects = [], []
    for summand in split_outside(right, "+"):
        first, *removed = split_outside(summand, "-")
        if any(map(_holds_a_bar, removed)):
            raise InputError("A random effect cannot be taken away. Leave it out of the formula.")
        if _holds_a_bar(first):
            effects += _read(first)
            summand = "".join(f" - {term}" for term in removed)
        kept += [summand] if summand else []
    return " + ".join(kept) or "1", _gathered(effects)


def split_effects(formula: str) -> tuple[str, list[Names]]:
    """As `split_bar`, but the factors may be those of random effects, which stay in the formula."""
    terms, absorbed = split_bar(formula)
    random = split_random(split_sides(terms)[1])[1]
    if random and terms != formula:
        raise InputError(
            "Random effects beside absorbed ones are not built. Put the absorbed factors among "
            "the predictors, as in C(year), or make them random too."
        )
    return terms, random.factors if random else absorbed
