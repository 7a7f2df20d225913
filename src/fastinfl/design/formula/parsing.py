"""Reads a formula once, into a record of its parts. No part can edit another."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import InputError, listing, warn
from ..builder import Part
from .expression import Expression
from .functions import TIME_FUNCTIONS
from .indicators import varying_slope
from .syntax import Node, parse_terms, split_outside, split_sides
from .terms import Keys, Signed, TermExpander, Variable, intercept_of, shown, summands, without
from .translation import Scope

Names = tuple[str, ...]  # of the columns whose combinations are the levels of a factor
_OtherColumns = Callable[[Sequence[str]], Iterable[str]]


@dataclass(frozen=True)
class Formula:
    """Terms come in order of degree, as in R, after any varying slopes and before random ones."""

    text: str
    response: Expression
    variables: dict[str, Variable]
    terms: list[tuple[Keys, Part]]
    intercept: bool
    offsets: list[Variable]
    effects: list[Names]  # the factors that are absorbed, or else those of random effects
    random_intercept: bool | None  # of the first of those; None if effects are not random

    @property
    def expressions(self) -> list[Variable]:
        return [self.response, *self.variables.values(), *self.offsets]


@contextmanager
def explained(formula: str, columns: Sequence[str]) -> Iterator[None]:
    """Turn whatever a formula's code raises into an error that lists the columns."""
    try:
        yield
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        hint = ""
        if isinstance(error, NameError | SyntaxError):
            hint = " Put backticks around a name that is not a plain word, and I() around logic."
        raise InputError(
            f"The formula {formula!r} fails: {cause}. The columns are {listing(columns)}.{hint}"
        ) from error


def _operands(node: Node, *kinds: str) -> tuple[Node, ...]:
    return node.parts if node.kind in kinds else (node,)


def _factor(node: Node) -> Names:
    """The columns in a, a:b, a^b or C(a)."""
    if node.kind in (":", "^"):
        return sum(map(_factor, node.parts), ())
    if node.kind == "call" and node.parts[0].text in ("C", "factor", "as.factor"):
        node = parse_terms(node.parts[1].text) if len(node.parts) == 2 else node
    if node.kind != "name" or node.text == ".":
        raise InputError(
            f"After a bar come names of columns, as in 'y ~ x | firm + state:year' or (1 | a/b), "
            f"and {node.text!r} is none. Make it a column, or put backticks around a name that is "
            "not a plain word. Write (1 | a) + (1 | b) for two factors, and I(a | b) for logic."
        )
    return (node.text.strip("`"),)


def _absorbed(sign: str, node: Node) -> tuple[Names, list[str], bool]:
    """As fixest writes them: a factor, the slopes that vary by it, and whether it has effects."""
    *first, last = _operands(node, ":", "^")
    if sign == "-":
        raise InputError(f"After a bar nothing can be taken away. Leave out '- {node.text}'.")
    if last.kind != "index":
        return _factor(node), [], True
    name, *slopes = last.parts
    texts, has_effects = [slope.text for slope in slopes], not slopes[0].text.startswith("[")
    texts = texts if has_effects else split_outside(",".join(texts)[1:-1], ",")
    if not all(texts) or any(len(split_outside(text, "+*:")) > 1 for text in texts):
        raise InputError(
            f"{node.text} is ambiguous, and cannot be read as varying slopes. Write g[x], g[x, z], "
            "g[I(x + z)] or a^b[x], or g[[x]] for slopes without the effects of g."
        )
    return sum(map(_factor, [*first, name]), ()), texts, has_effects


def _refuse_older_instruments(left: str, regressors: Node, after: Node) -> None:
    """R's ivreg has all instruments after the bar, which here means effects."""
    ours, theirs = ([node.text for _, node in summands(side)] for side in (regressors, after))
    shared = " + ".join(term for term in ours if term in theirs and not term.isdigit())
    endogenous = " + ".join(term for term in ours if term not in theirs)
    excluded = " + ".join(term for term in theirs if term not in ours)
    if shared and endogenous and excluded:
        raise InputError(
            f"{shared} stands on both sides of the bar, after which factors are absorbed. For "
            f"instruments, write '{left} ~ {shared} | {endogenous} ~ {excluded}'. For effects, "
            "leave it out of the first part."
        )


def _holds(node: Node, kind: str) -> bool:
    """Whether it is brackets around that operator."""
    return node.kind in ("(", "[") and node.parts[0].kind == kind


class _Parts(NamedTuple):
    """The trees of a right side."""

    regressors: list[Signed]
    absorbed: list[Signed]
    random: list[Node]  # each with its bar
    stage: Node | None  # endogenous ~ instruments
    stage_at: int  # how many of the regressors stand before it


def _split_parts(left: str, right: str) -> _Parts:
    whole = parse_terms(right)
    first, *after = _operands(whole, "|")
    added = summands(first)
    if after and (after[-1].kind == "~" or _holds(after[-1], "~")):
        last = after.pop()
        added.insert(0, ("+", Node("[", last.text, (last,)) if last.kind == "~" else last))
    regressors: list[Signed] = []
    random, stages, stage_at = [], [], 0
    for sign, node in added:
        if sign == "+" and _holds(node, "|"):
            random.append(node.parts[0])
        elif sign == "+" and _holds(node, "~"):
            stages.append(node.parts[0])
            stage_at = len(regressors)
        else:
            regressors.append((sign, node))
    is_odd = len(stages) > 1 or any(len(stage.parts) > 2 for stage in stages)
    if is_odd or len(after) > 1 or "||" in whole.operators or first.kind == "~":
        raise InputError(
            f"The formula '{left} ~{right}' has a part too many. Write instruments as "
            "'y ~ w | x ~ z', 'y ~ w | effects | x ~ z' or 'y ~ w + [x ~ z]', with all "
            "endogenous terms in one part. Pass clusters as cluster."
        )
    if after and not stages:
        _refuse_older_instruments(left, first, after[0])
    absorbed = [part for node in after for part in summands(node) if part[1].text != "0"]
    if random and absorbed:
        raise InputError(
            "Random effects beside absorbed ones are not built. Put the absorbed factors among "
            "the predictors, as in C(year), or make them random too."
        )
    return _Parts(regressors, absorbed, random, stages[0] if stages else None, stage_at)


def _random_effects(bars: Sequence[Node]) -> tuple[list[Names], Node]:
    """As lme4 writes them: the factors, and what varies by the first. a/b stands for a and a:b."""
    effects: list[tuple[Node, Names]] = []
    for bar in bars:
        if bar.operators != ("|", "|"):
            raise InputError(
                f"({bar.text}) cannot be read as a random effect. Write one bar, as in "
                "(1 + x | subject): uncorrelated random effects are not built."
            )
        is_nested = "*" not in bar.parts[1].operators[1:]
        steps = list(map(_factor, _operands(bar.parts[1], "*") if is_nested else bar.parts[1:]))
        effects += [(bar.parts[0], sum(steps[: i + 1], ())) for i in range(len(steps))]
    effects.sort(key=lambda effect: effect[0].text == "1")
    factors = [names for _, names in effects]
    for i, (varying, names) in enumerate(effects[1:], 1):
        if set(names) in map(set, factors[:i]):
            raise InputError(
                f"{':'.join(names)} has two random terms. Independent effects of one factor are "
                f"not built: join them, as in (1 + x | {':'.join(names)})."
            )
        if varying.text != "1":
            raise InputError(
                f"Both {':'.join(factors[0])} and {':'.join(names)} have random slopes, and they "
                "are built for one factor. Give the others an intercept alone, as in (1 | item)."
            )
    return factors, effects[0][0]


def _fixed_terms(
    parts: _Parts, expand: TermExpander, other_columns: _OtherColumns
) -> list[tuple[Keys, Part]]:
    """Each part is expanded on its own. A dot stands for the columns that no other has taken."""
    sides = parts.stage.parts if parts.stage else ()
    endogenous, instruments = [expand.of_sum(summands(side)) for side in sides] or ([], [])
    if parts.stage and not endogenous:
        raise InputError("There are instruments, but no endogenous column. Name at least one.")
    taken = [name for variable in expand.variables.values() for name in variable.columns]
    expand.dot = functools.partial(other_columns, taken)
    exogenous = expand.of_sum(parts.regressors)
    for keys in endogenous:
        if not without([keys], exogenous + instruments):
            name = ":".join(expand.variables[key].name for key in keys)
            raise InputError(
                f"{name!r} is endogenous, and also exogenous or an instrument. Write it once, "
                "before the second ~."
            )
    terms = [(keys, Part.EXOGENOUS) for keys in exogenous]
    at = len(expand.of_sum(parts.regressors[: parts.stage_at]))
    terms[at:at] = [(keys, Part.ENDOGENOUS) for keys in endogenous]
    terms += [(keys, Part.INSTRUMENT) for keys in without(instruments, exogenous)]
    return sorted(terms, key=lambda term: len(term[0]))


def _without_offsets(
    terms: list[tuple[Keys, Part]], expand: TermExpander, response: Expression
) -> tuple[list[tuple[Keys, Part]], list[Variable]]:
    """The terms that get columns, and the offsets."""
    kept, offsets, own = [], [], (expand.key(response),)
    for keys, part in terms:
        if any(expand.variables[key].is_offset for key in keys):
            if len(keys) > 1 or part != Part.EXOGENOUS:
                raise InputError("An offset cannot be part of another term. Add it on its own.")
            offsets.append(expand.variables[keys[0]])
        elif keys == own:
            name = response.name
            warn(f"The response {name!r} is also on the right side, and is left out there.")
        else:
            kept.append((keys, part))
    return kept, offsets


def parse_formula(
    text: str, scope: Scope, other_columns: _OtherColumns, absorbs: bool, has_panel: bool
) -> Formula:
    """``other_columns`` says what a dot stands for, given the columns of the other parts.

    Absorbed effects span the constant, so beside them terms are coded as beside an intercept.
    """
    left, right = split_sides(text)
    if has_panel:
        kept = {n: v for n, v in scope.values.items() if not (n in TIME_FUNCTIONS and callable(v))}
        scope = scope._replace(values=kept)
    left = left[1:-1] if left.startswith("{") and left.endswith("}") else left
    response, expand = Expression(left, shown(left), scope), TermExpander(scope)
    response.name = response.name.strip("`") if response.column else response.name
    parts = _split_parts(left, right)
    absorbed = [_absorbed(*part) for part in parts.absorbed]
    effects, random = [names for names, _, has_effects in absorbed if has_effects], None
    if parts.random:
        effects, random = _random_effects(parts.random)
    taken = [*response.columns, *(scope.column(n) or n for names in effects for n in names)]

    # Of collinear columns the later one is aliased, and that must be the user's, as when absorbing.
    slopes = [varying_slope(names, x, scope) for names, texts, _ in absorbed for x in texts]
    terms: list[tuple[Keys, Part]]
    terms = [((key,), Part.EXOGENOUS) for key in dict.fromkeys(map(expand.key, slopes))]
    terms += _fixed_terms(parts, expand, lambda own: other_columns([*taken, *own]))
    if random:
        terms += [(keys, Part.RANDOM) for keys in sorted(expand.of_sum(summands(random)), key=len)]
    terms, offsets = _without_offsets(terms, expand, response)
    formula = Formula(
        text,
        response,
        {key: expand.variables[key] for keys, _ in terms for key in keys},
        terms,
        intercept_of(parts.regressors) or (not random and (absorbs or bool(effects))),
        offsets,
        effects,
        intercept_of(summands(random)) if random else None,
    )
    if not has_panel and (lagged := [own for own in formula.expressions if own.is_lagged]):
        raise InputError(
            f"{lagged[0].name} needs to know which row comes before which. Pass panel=(unit, "
            "time), or for one series panel=time, with the names of those columns (--panel)."
        )
    return formula
