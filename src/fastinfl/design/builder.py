"""The one builder of row blocks: from typed columns, through the model's terms, to float64."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from ..errors import InputError
from ..lazy import cached_property
from .columns import Categories, Column, Numbers, any_missing
from .levels import level_names
from .reading import Event
from .source import (
    MAX_COLUMNS,
    NO_WEIGHTS,
    Block,
    Coded,
    CodedLayout,
    check_width,
    coded_block_rows,
)
from .tables import distinct_names

# Keys of the columns that have no name. No user's name can be one of them.
MATRIX, RESPONSE, WEIGHTS = "\0matrix", "\0response", "\0weights"
OFFSET = "offset"
_FEWEST_CODED = 24  # dummies; fewer are as quick in a matrix
_FURTHER = "\0further "


def further_key(role: str) -> str:
    """The key of a column that goes into ``Block.further``."""
    return _FURTHER + role


OFFSET_KEY = further_key(OFFSET)


def categorical_columns(columns: Mapping[str, Column]) -> dict[str, Categories]:
    """The columns of categories that become dummies, and a response of two outcomes."""
    return {
        key: column
        for key, column in columns.items()
        if isinstance(column, Categories) and not key.startswith(_FURTHER)
    }


def used_levels(columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
    """For each of those columns, which levels the complete rows have. R keeps those alone."""
    factors = categorical_columns(columns)
    absent = any_missing(list(columns.values())) if factors else np.zeros(0, bool)
    return {key: c.used(~absent if absent.any() else slice(None)) for key, c in factors.items()}


def check_levels(name: str, count: int) -> None:
    """Stop before a column of names becomes a matrix with a dummy for every row."""
    if count > MAX_COLUMNS + 1:
        raise InputError(
            f"{name!r} has {count:,} categories, and a model may have {MAX_COLUMNS:,} columns. "
            "Leave it out, merge its rare categories, or pass it as absorb."
        )


@dataclass(frozen=True)
class Plain:
    """Numbers as they are; of a matrix, perhaps only the columns ``kept``."""

    key: str
    names: Sequence[str]
    kept: Sequence[int] | None = None

    def fill(self, column: Any, out: np.ndarray) -> None:
        values = column.floats()
        out[:] = values.reshape(out.shape) if self.kept is None else values[:, self.kept]


@dataclass(frozen=True)
class Dummies:
    """A 1 in the column that ``places`` gives for the row's level; −1 is no column."""

    key: str
    names: Sequence[str]
    places: np.ndarray
    factor: str = ""  # its name, if they are the usual dummies of one
    scaled: bool = False  # by the number that comes with each row's level, in place of the 1
    nuisance: bool = False  # whether they stand in for slopes that the user asked to absorb

    @classmethod
    def of(
        cls, key: str, name: str, levels: np.ndarray, used: np.ndarray, baseline: bool
    ) -> "Dummies":
        """One for each level in use, but for the first if that is the ``baseline``."""
        check_levels(name, int(used.sum()))
        kept = np.flatnonzero(used)[int(baseline) :]
        places = np.full(len(levels), -1)
        places[kept] = np.arange(len(kept))
        mark = "T." if baseline else ""
        names = [f"{name}[{mark}{level}]" for level in level_names(levels[kept])]
        return cls(key, names, places, name)

    def fill(self, column: Any, out: np.ndarray) -> None:
        places = column.spread(self.places, -1)
        rows = np.flatnonzero(places >= 0)
        out[:] = 0.0
        out[rows, places[rows]] = column.times[rows] if self.scaled else 1.0


@dataclass(frozen=True)
class Contrasts:
    """The row of ``matrix`` that belongs to the row's level."""

    key: str
    names: Sequence[str]
    matrix: np.ndarray

    def fill(self, column: Any, out: np.ndarray) -> None:
        out[:] = self.matrix[column.codes]


Coding = Plain | Dummies | Contrasts  # how one variable becomes columns of the model


class Part(Enum):
    """The part of a model that a term belongs to."""

    EXOGENOUS, ENDOGENOUS, INSTRUMENT, RANDOM = range(4)


@dataclass(frozen=True)
class Term:
    """The products of the columns of some variables, with the first varying fastest."""

    parts: Sequence[Coding]
    part: Part = Part.EXOGENOUS
    varies_by: str = ""  # the factor, if these are random slopes
    name: str = ""  # none if each of its columns is a term of its own

    @property
    def width(self) -> int:
        return math.prod(len(part.names) for part in self.parts)

    @property
    def names(self) -> list[str]:
        products = itertools.product(*(part.names for part in reversed(self.parts)))
        suffix = f" | {self.varies_by}" if self.varies_by else ""
        return [":".join(reversed(product)) + suffix for product in products]

    @property
    def is_plain(self) -> bool:
        first, *others = self.parts
        return isinstance(first, Plain) and first.kept is None and not others

    @property
    def is_factor(self) -> bool:
        """Whether it has at most one 1 in each row, and otherwise zeros."""
        return self.width > 0 and all(isinstance(p, Dummies) and not p.scaled for p in self.parts)

    def places(self, columns: Mapping[str, Any]) -> np.ndarray:
        """The column of each row's 1; one past the last if there is none."""
        found: Any = 0
        for part in reversed(self.parts):
            own: Any = part
            spelled = np.where(own.places < 0, self.width, own.places)
            found = found * len(part.names) + columns[part.key].spread(spelled, self.width)
        return np.minimum(found, self.width)

    def fill(self, columns: Mapping[str, Column], out: np.ndarray) -> None:
        first, *others = self.parts
        done = len(first.names)
        first.fill(columns[first.key], out[:, :done])
        for part in others:
            own = np.empty((len(out), len(part.names)), order="F")
            part.fill(columns[part.key], own)
            for j in reversed(range(own.shape[1])):
                np.multiply(out[:, :done], own[:, [j]], out=out[:, j * done : (j + 1) * done])
            done *= own.shape[1]


def column_terms(
    predictors: Sequence[tuple[str, Sequence[str]]],
    columns: Mapping[str, Column],
    used: Mapping[str, np.ndarray],
    intercept: bool,
) -> list[Term]:
    """A term for each predictor, given by its key and the names of its columns."""
    terms = []
    for key, names in predictors:
        column = columns[key]
        if isinstance(column, Categories):
            dummies = Dummies.of(key, names[0], column.levels, used[key], intercept)
            terms.append(Term([dummies], name=names[0]))
            intercept = True  # the first factor's dummies add up to the constant
        else:
            terms.append(Term([Plain(key, names)]))
    return terms


@dataclass(frozen=True)
class Builder:
    """Turns any rows of the typed columns into a block. It holds no data."""

    terms: Sequence[Term]
    names: tuple[str, ...]
    origin: np.ndarray  # taken off each column of the model, and last off y
    further: Sequence[str]  # the roles of the other columns that blocks carry, such as "offset"
    response: str
    event: Event | None  # if the response holds categories
    seen: Mapping[str, Column]  # each variable without its rows, to read new ones by
    used: Mapping[str, np.ndarray]  # which of its levels the model has
    written: Any = None  # a formula's `FormulaContext`
    peer_terms: Mapping[str, str] | None = None  # by column, of another package's design matrix

    @classmethod
    def of(
        cls,
        response: str,
        terms: Sequence[Term],
        columns: Mapping[str, Any],
        used: Mapping[str, np.ndarray],
    ) -> "Builder":
        """The origins of dates and long integers come from a sample of the columns."""
        check_width(sum(term.width for term in terms))
        names = distinct_names((name for term in terms for name in term.names), "The model")
        origins = [
            columns[term.parts[0].key].origins() if term.is_plain else [0.0] * term.width
            for term in terms
        ]
        y, event = columns[RESPONSE], None
        if isinstance(y, Categories):
            event = Event.of(response, level_names(y.levels), used[RESPONSE])
        origin = np.array([*itertools.chain(*origins), *([0.0] if event else y.origins())])
        roles = [key.removeprefix(_FURTHER) for key in columns if key.startswith(_FURTHER)]
        seen = {part.key: columns[part.key][np.arange(0)] for term in terms for part in term.parts}
        response = event.name if event else response
        return cls(terms, tuple(names), origin, roles, response, event, seen, used)

    @property
    def term_of(self) -> Mapping[str, str]:
        """The name of each column's term, unless the column is a term of its own."""
        return self.peer_terms or {n: t.name for t in self.terms if t.name for n in t.names}

    @property
    def nuisance(self) -> set[str]:
        """The names of varying slopes. Like absorbed effects, they may well be redundant."""
        parts = (part for term in self.terms for part in term.parts)
        return {n for p in parts if isinstance(p, Dummies) and p.nuisance for n in p.names}

    def columns_of(self, part: Part) -> list[int]:
        """The positions of its columns in the model."""
        parts = (term.part for term in self.terms for _ in range(term.width))
        return [j for j, own in enumerate(parts) if own == part]

    def predictors(self, columns: Mapping[str, Any], n_rows: int) -> np.ndarray:
        """The columns of the model, less their origin."""
        if len(self.terms) == 1 and self.terms[0].is_plain and not self.origin[:-1].any():
            return columns[self.terms[0].parts[0].key].floats().reshape(n_rows, len(self.names))
        x, start = np.empty((n_rows, len(self.names)), order="F"), 0
        for term in self.terms:
            span = slice(start, start := start + term.width)
            if term.is_plain and self.origin[span].any():
                column = columns[term.parts[0].key]
                for j, values in enumerate(column.values.reshape(n_rows, term.width).T, span.start):
                    x[:, j] = Numbers(values, column.taken_off).floats(self.origin[j])
            elif term.width:
                with np.errstate(invalid="ignore"):  # inf times 0 is reported later, with its row
                    term.fill(columns, x[:, span])
        return x

    @cached_property
    def _coding(self) -> "tuple[CodedLayout, Builder] | None":
        """Where dummies are kept as codes, and the builder of the other columns."""
        factors = [term for term in self.terms if term.is_factor]
        if sum(term.width for term in factors) < _FEWEST_CODED + 2 * len(factors):
            return None
        spans = np.split(np.arange(len(self.names)), np.cumsum([t.width for t in self.terms])[:-1])
        pairs = zip(self.terms, spans, strict=True)
        columns = np.concatenate([np.r_[span, -1] for term, span in pairs if term.is_factor])
        numeric = np.setdiff1d(np.arange(len(self.names)), columns)
        terms, names = [t for t in self.terms if not t.is_factor], [self.names[j] for j in numeric]
        others = replace(self, terms=terms, names=tuple(names), origin=self.origin[[*numeric, -1]])
        return CodedLayout(len(self.names), numeric, columns), others

    @property
    def coded_rows(self) -> int | None:
        """The rows of a block, if its dummies are kept as codes."""
        return coded_block_rows(len(self.names)) if self._coding else None

    def codes(self, columns: Mapping[str, Any]) -> np.ndarray | None:
        """The levels of the dummies that are kept as codes, with a line for each factor."""
        if not self._coding:
            return None
        factors = [term for term in self.terms if term.is_factor]
        codes, first = np.empty((len(factors), len(columns[RESPONSE])), np.int16), 0
        for line, term in zip(codes, factors, strict=True):
            line[:] = term.places(columns) + first
            first += term.width + 1
        return codes

    def _cells(self, columns: Mapping[str, Any], codes: np.ndarray | None) -> np.ndarray | Coded:
        n_rows = len(columns[RESPONSE])
        if not self._coding:
            return self.predictors(columns, n_rows)
        (layout, others), codes = self._coding, self.codes(columns) if codes is None else codes
        codes = np.array(codes, np.int64, order="C")
        return Coded(layout, others.predictors(columns, n_rows), codes)

    def block(
        self,
        start: int,
        columns: Mapping[str, Any],
        labels: Any = None,
        codes: np.ndarray | None = None,
    ) -> Block:
        """The rows as float64. A row that lacks a category or a further value gets NaN for y.

        Their `codes` may be known already.
        """
        y = columns[RESPONSE]
        y = np.ascontiguousarray(self.event.floats(y) if self.event else y.floats(self.origin[-1]))
        w = np.ascontiguousarray(columns[WEIGHTS].floats()) if WEIGHTS in columns else NO_WEIGHTS
        further = {role: columns[further_key(role)] for role in self.further}
        for column in (*categorical_columns(columns).values(), *further.values()):
            if (absent := column.missing()).any():
                y = np.where(absent, np.nan, y)
        values = {
            role: column.floats() if isinstance(column, Numbers) else column.codes
            for role, column in further.items()
        }
        return Block(start, self._cells(columns, codes), y, w, labels, values)
