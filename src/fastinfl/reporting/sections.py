"""The evidence of a report, as tables of text."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import text
from ..deletion.single.passes import measure_some
from ..design.levels import level_names
from ..fitting.fit import errors_line, headline
from ..markup import write_table
from ..model.model import Model
from ..model.selection import NO_ROWS, Status, united
from ..outlier_detection.far import values_of
from ..table import Table
from ..text import listed
from . import influential as noise
from .coefficients import Comparison, of_interest
from .findings import SIZE_WORDS, chance, cook
from .influential import InfluentialSets, RankedSet
from .naming import Namer
from .pool import answers, questions_of
from .survey import Survey

FEWEST = 5  # of the worst rows, that are always listed
_COEFFICIENTS = 6  # compared with and without the suspects
_COLUMNS = 30  # of the data, which fit on a page


def list_rows(survey: Survey, top: int) -> Table:
    """Worst first, by the score. The leading row by Cook's distance is always among them."""
    model, fits, found = survey.model, survey.fits, survey.outlying
    worst = found.worst(len(survey.aside) + max(top, FEWEST)) if found else NO_ROWS
    others = worst[~np.isin(worst, survey.aside)][: max(top, FEWEST)]
    rows = united(survey.named, others, survey.pool.largest(model.distance)[0][: 1 if found else 0])
    verdicts = np.full(len(rows), "no suspect", object)
    for verdict, members in reversed(survey.verdicts.items()):
        verdicts[np.isin(rows, members)] = verdict
    values = values_of(fits, rows)
    measures = measure_some(model, ["fitted", "cooks_d"], rows, fits.run)[0]
    expected, (scores, p) = measures["fitted"], np.full((2, len(rows)), np.nan)
    if found:
        seen, scores, p = found.see(fits, rows)
        unknown = np.isnan(seen.variance) | np.isin(rows, found.tied)
        expected = np.where(unknown, expected, seen.expected)
        scores, p = np.where(unknown, np.nan, [scores, p])
    names = np.array([*model.spec.source.names, ""], object)
    columns = {
        "row": rows,
        "verdict": verdicts,
        "observed": values[:, -1],
        "expected": expected,
        "score": scores,
        "p_value": p,
        "cooks_d": measures["cooks_d"] * survey.per_spread**2,
        "far_out": names[survey.usual.furthest(values)],
    }
    order = np.argsort(-np.nan_to_num(np.abs(scores), nan=-1.0), kind="stable")
    columns = {name: values[order] for name, values in columns.items()}
    labels, shown = model.source.labels(rows[order]), list(columns)[1:]
    return Table(columns, len(rows), title="The worst rows", labels=labels, shown=shown)


class Section(NamedTuple):
    """A titled table whose first row is its head, and whose first ``left`` columns are words."""

    title: str
    cells: list[list[str]]
    left: int
    note: str = ""  # how to read it

    def lines(self) -> list[str]:
        """For a terminal."""
        table = ["  " + row for row in write_table("text", self.cells, self.left).splitlines()]
        return [self.title, *table, *text.wrap(self.note, "  ")]


def describe(model: Model) -> list[str]:
    """The fit, and what it dropped or aliased."""
    lines = [headline(model)]
    reasons = [
        f"{count:,} {status.name.lower().replace('_', ' ')}"
        for status, count in model.unused.items()
    ]
    reasons = [reason.replace("excluded", "on request") for reason in reasons]
    if reasons:
        lines.append(f"Rows left out: {', '.join(reasons)}.")
    if factors := model.absorbed.items():
        absorbed = [f"{text.printable(name)} ({count:,} levels)" for name, count in factors]
        lines.append(f"Absorbed: {', '.join(absorbed)}.")
    lines += [f"{term.describe()}." for term in model.random_terms]
    if not model.variance.is_classical:
        lines.append(f"{errors_line(model)}.")
    if aliased := np.array(model.names)[np.isnan(model.coef) & model.shown].tolist():
        more = text.and_more(len(aliased), 6)
        lines.append(f"Aliased: {', '.join(map(text.printable, aliased[:6]))}{more}.")
    return lines


def estimates(model: Model, name: Namer, most: int) -> Section:
    """The model as it was fitted."""
    cells = [["", "coef", "stderr", "p"]]
    lines = zip(model.names[:most], model.coef, model.stderr, model.p_values, strict=False)
    for term, coef, stderr, p_value in lines:
        p_text = text.p_value(p_value).removeprefix("= ")
        cells.append([name.shorten(term), text.cell(coef), text.cell(stderr), p_text])
    more = text.and_more(len(model.names), most)
    return Section("The model", cells, 1, f"These{more} were fitted." if more else "")


def shown_entries(table: Table, most: int) -> np.ndarray:
    """Of a long table the first entries of each verdict, so that no kind of row is cut off."""
    kinds = (np.flatnonzero(table["verdict"] == verdict) for verdict in set(table["verdict"]))
    return np.sort(np.concatenate([np.empty(0, int), *(at[:most] for at in kinds)]))


def worst_rows(survey: Survey, table: Table, name: Namer, most: int) -> Section:
    """`Report.rows`, with at most so many of each verdict."""
    heads, at = table.columns[1:], shown_entries(table, most)
    heads = heads[: -1 if set(table["far_out"][at]) <= {""} else None]
    spell: dict[str, Callable[[Any], str]] = {
        "observed": "{:.6g}".format,
        "expected": "{:.5g}".format,
        "score": "{:+.3g}".format,
        "p_value": lambda p: chance(p).removeprefix("= "),
        "cooks_d": cook,
        "far_out": name.shorten,
    }
    cells = [["row", *heads]]
    for i in at:
        values = ((head, table[head][i]) for head in heads)
        line = ("" if v != v else spell.get(head, text.cell)(v) for head, v in values)
        cells.append([name[table["row"][i]], *line])
    note = "The score is the distance from the expected value, " + (
        "on the scale of a normal error."
        if survey.distribution
        else "in typical errors of rows like it."
    )
    if survey.per_spread != 1:
        note += f" Cook's distances allow for a dispersion of {survey.spread**2:.3g}."
    if len(at) < len(table):
        note += f" These are {len(at):,} of the {len(table):,} in report.rows."
    return Section("The worst rows", cells, 2, note)


def row_data(survey: Survey, rows: np.ndarray, name: Namer) -> Section:
    """The model's columns at some rows, with the dummies gathered in one."""
    source, ascending = survey.model.spec.source, np.sort(rows)
    block = source.take(ascending, survey.fits.run).pick(np.searchsorted(ascending, rows))
    x, names = block.x + source.origin[:-1], np.array([*map(name.shorten, source.names)], object)
    term_of = source.builder.term_of
    dummy = np.array([term_of.get(column, column) != column for column in source.names], bool)
    dummy &= np.isin(x, (0, 1)).all(axis=0)
    numbers = [(names[j], x[:, j]) for j in np.flatnonzero(~dummy)[:_COLUMNS]]
    if block.w.size:
        numbers.append(("(weight)", block.w))
    columns = [["row", *(name[row] for row in rows)]]
    columns += [[head, *(f"{value:.7g}" for value in values)] for head, values in numbers]
    for role in source.absorbed:
        factor = source.factors[role]
        levels = level_names(factor.levels[block.further[role]])
        columns.append([name.shorten(label) for label in (factor.name, *levels)])
    if dummy.any():
        columns.append(["(levels)", *(", ".join(names[dummy & (line == 1)]) for line in x)])
    note = f"The values are those that the model saw, in up to {_COLUMNS} predictors."
    return Section("Their data", [list(line) for line in zip(*columns, strict=True)], 1, note)


def coefficients(survey: Survey, name: Namer) -> Section:
    """The coefficients that move most or change their verdict, with and without some rows."""
    cells, model = [["", "all rows", "stderr", "without", "stderr", "change/stderr"]], survey.model
    if not (refit := survey.comparison):
        return Section("", cells, 1)
    changes, estimated = Comparison.between(model, refit, survey.alpha), ~np.isnan(model.coef)
    turned = changes.flipped | changes.lost | changes.gained | changes.inestimable
    order = np.lexsort((-np.abs(changes.moves), ~turned, ~of_interest(model), ~estimated))
    shown = order[: min(estimated.sum(), max(_COEFFICIENTS, (turned & of_interest(model)).sum()))]
    after = refit.only_estimable("coef"), refit.only_estimable("stderr")
    for j in shown:
        values = (text.cell(line[j]) for line in (model.coef, model.stderr, *after))
        move = f"{changes.moves[j]:+.2f}" if changes.moves[j] else ""
        cells.append([name.shorten(model.names[j]), *values, move])
    some = f"{len(shown)} of the coefficients" if len(shown) < estimated.sum() else "Coefficients"
    return Section(f"{some}, with and without {name.briefly(refit.rows)}", cells, 1)


def _verdict(leader: RankedSet, found: InfluentialSets, survey: Survey) -> str:
    if np.isnan(leader.cooks_d):
        return Status(leader.status).name.lower().replace("_", " ")
    if leader.cooks_d <= found.cutoff:
        return "under the cut-off"
    if np.isin(leader.rows, survey.influential).all():
        return "influential"
    if np.isin(leader.rows, survey.influential).any():
        return "holds a suspect"
    return "leaned on" if leader is survey.leaned_on or found.past_bars(leader) else "within noise"


def worst_sets(survey: Survey, name: Namer) -> Section:
    """The leading row, pair and triple by Cook's distance, and the bars that each had to pass."""
    cells = [["worst", "rows", "verdict", survey.model.distance, "cut-off", "noise"]]
    if (found := survey.influence).bounded:
        return Section("", cells, 3)
    for size, leader in found.leaders.items():
        if not leader.is_confirmed:
            continue
        figures = leader.cooks_d, found.cutoff, found.limits.get(size, np.nan)
        rows = listed([name[row] for row in leader.rows[:4]], size)
        words = SIZE_WORDS.get(size, "cluster"), rows, _verdict(leader, found, survey)
        cells.append([*words, *(cook(v) if v == v else "" for v in figures)])
    title = "Influence"
    note = f"On the same X, {noise.LEVEL:.0%} of noise passes the last column."
    if len(survey.aside):
        title += f" that is left in the fit without {name.briefly(survey.aside)}"
    if not survey.model.estimator.exact:
        how = survey.model.estimator.shortcut
        note = f"Sets were sought {how}, so worse ones may exist. Noise is {how} too."
    if not found.limits:
        return Section(title, [line[:-1] for line in cells], 3)
    return Section(title, cells, 3, note)


def single_rows(survey: Survey, name: Namer, top: int) -> Section:
    """For each question, the leading rows by the recommended measure."""
    cells = [["question", "measure", "worst rows"]]
    for question, measure in questions_of(survey.model).items():
        table = survey.pool.screens[measure]
        values = answers(table, measure, survey.per_spread)
        entries = []
        for i in np.flatnonzero(~np.isnan(values))[:top]:
            near_one = measure == "covratio" and abs(values[i] - 1) < 0.01
            entries.append(f"{name[table['row'][i]]} ({values[i]:{'.6f' if near_one else '.3g'}})")
        asked = "both" if "_and_" in question else question.replace("_", " ")
        asked = "residual" if asked == "outlier" else asked  # a large one is no verdict
        cells.append([asked, measure, ", ".join(entries) or "undefined"])
    note = "These are no tests. Outliers bend this fit, so sound rows can lead it."
    return Section("Single rows by the customary measures, in the fit of all rows", cells, 3, note)
