"""Each command: from its options, through the library, to a result."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from .. import plot, text
from ..errors import InputError, check_choice, check_level, warn
from ..executor import Executor
from ..fitting.fit import Fit, checked_test, coefficient_table, model_of
from ..measures.catalogue import CATALOGUE
from ..measures.columns import shown_for_groups, shown_for_subsets
from ..measures.groups import groups
from ..measures.influence import SHOWN as ROW_COLUMNS
from ..measures.leave_out import (
    LeaveOutTable,
    approximation,
    explanations,
    heading,
    leave_units_out,
    shown_for,
)
from ..measures.screen import BONFERRONI, screen
from ..model.model import Model
from ..model.quantities import Quantity, read_linear, read_quantity
from ..outlier_detection.detection import Detection
from ..outlier_detection.outliers import checked_detection, outlier_table
from ..plot.canvas import with_rows
from ..plot.conclusions import draw_finding, draw_groups, draw_left_out
from ..reporting.caveats import MANY_LEVELS
from ..reporting.page import Picture
from ..reporting.report import draft_report
from ..reporting.sections import Section
from ..reporting.stability import DecisiveUnits, tell_decisive
from ..search.overturn.finding import investigate
from ..search.overturn.overturn import result_of
from ..search.subsets.scan import scan, summarize
from ..table import Table
from .report import coefficient_facts, report_result, verdict_of
from .results import Naming, Result, section_of, subset_of

_LARGEST_FIRST = ("cooks_d", "partial_cooks_d", "f", "d_full", "d_kept", "leverage", "size")
_SMALLEST_FIRST = ("p_f", "p_bonferroni", "p_full", "p_kept", "andrews_pregibon", "deleted_sigma")
_BY_REFITS = ("cooks_d", "partial_cooks_d", "f", "deviance_change", "leverage", "size")
_NO_ESTIMATE = ("separated", "not_converged")
_TABLE_ENTRIES = 20  # what fits a terminal
_LEGEND = (
    "t is the residual from the fit without the suspects, in standard errors. The distance is from "
    "the bulk of the predictors; beyond {:.3g} an outlier is a bad leverage point."
)


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """The options that were given, so that the library's defaults stand once."""
    return {
        name: value for name in (*names, "workers") if (value := getattr(options, name)) is not None
    }


def _quantity(fit: Fit, options: Namespace) -> Quantity:
    """What ``--coef`` names. Like those of columns, names may be typed in any letter case."""
    model, names = model_of(fit), []
    for name in options.coef:
        alike = {own for own in (*model.names, *model.terms) if text.fold(own) == text.fold(name)}
        names.append(alike.pop() if len(alike) == 1 else name)
    return read_quantity(model, names)


def _groups(options: Namespace) -> str | list[str] | None:
    """One column by its name, and several as a list."""
    names = list(dict.fromkeys(options.groups or ()))
    return names if len(names) > 1 else next(iter(names), None)


def run_report(fit: Fit, naming: Naming, options: Namespace) -> Result:
    exclude = naming.positions(options.exclude, "--exclude")
    given = _given(options, "alpha", "top", "time_limit")
    quantity = _quantity(fit, options) if options.coef else None
    draft = draft_report(fit, exclude=exclude, coef=quantity, groups=_groups(options), **given)
    return report_result(draft, quantity, naming, options.top, options.format == "json")


def _rows(count: int) -> str:
    return "1 row is" if count == 1 else f"{count:,} rows are"


def _verdict(found: Detection) -> str:
    if np.isnan(found.p_value):
        return "The fit is exact, so no row can be tested."
    shown, doubtful = len(found.rows), len(found.suspects) - len(found.rows)
    level = f"p {text.p_value(found.p_value)} allowing for the search, at level {found.alpha:g}"
    claim = f"{_rows(shown)} shown to be {'an outlier' if shown == 1 else 'outliers'}"
    rest = f", {'and' if shown else 'but'} {_rows(doubtful)} doubtful" if doubtful else ""
    said = f"{claim if shown else 'No row is shown to be an outlier'} ({level}){rest}."
    if len(found.tied):
        said += f" Of those, {len(found.tied):,} have only each other to be checked against."
    return said if found.complete else f"{said} {MANY_LEVELS}"


def _order(found: Detection) -> np.ndarray:
    """Sorts the suspects: those that are shown first, and then by the size of t."""
    return np.lexsort((-np.abs(found.t), ~np.isin(found.suspects, found.rows)))


def _worst_first(found: Detection, top: int | None) -> Table:
    order = _order(found)[:top]
    rows, distances = found.suspects[order], found.distances[order]
    columns = {
        "row": rows,
        "verdict": np.where(np.isin(rows, found.rows), "shown", "doubtful"),
        "kind": np.where(distances > found.distance_cutoff, "bad leverage", "outlier"),
        "t": found.t[order],
        "robust_distance": distances,
    }
    return Table(columns, len(rows), title="", labels=found.model.source.labels(rows))


def run_outliers(fit: Fit, naming: Naming, options: Namespace) -> Result:
    top, alpha = options.top, check_level("--alpha", options.alpha)
    found = checked_detection(model_of(fit), alpha, Executor(options.workers))
    for_people = _worst_first(found, top or _TABLE_ENTRIES)
    table = for_people if top or options.format == "table" else _worst_first(found, None)
    verdict = _verdict(found)
    facts: dict[str, Any] = {
        "verdict": verdict,
        "alpha": alpha,
        "p_value": found.p_value,
        "counts": {"shown": len(found.rows), "doubtful": len(found.suspects) - len(found.rows)},
        "distance_cutoff": found.distance_cutoff,
        "complete": found.complete,
    }
    result = Result("Outliers", [table], facts, [verdict])
    if len(for_people):
        title = f"The suspects, worst first: {len(for_people):,} of {len(found.suspects):,}"
        section = section_of(for_people, title, "row", for_people.columns[1:])
        result.sections.append(section._replace(left=3))
        result.sentences.append(_LEGEND.format(found.distance_cutoff))
    outlier_map = partial(plot.outlier_map, outlier_table(found))  # its columns wait for --html
    caption = "The suspects are coloured. Rows on the right are far out in the predictors."
    result.pictures.append((with_rows(outlier_map, found.suspects[_order(found)]), caption))
    if options.format in ("csv", "tsv"):  # which holds the rows alone
        warn(verdict)
    return result


def _name_coefficients(section: Section, fit: Fit, head: str, moves: np.ndarray) -> None:
    """Add a column with the coefficient that moves most."""
    most = np.nan_to_num(np.abs(moves), nan=-1).argmax(axis=1)
    section.cells[0].append(head)
    for cells, j, own in zip(section.cells[1:], most, moves, strict=True):
        name = text.printable(fit.names[j], 24)
        cells.append("" if np.isnan(own[j]) else f"{name} ({own[j]:+.3g})")


def run_screen(fit: Fit, naming: Naming, options: Namespace) -> Result:
    by, exclude = options.by, naming.positions(options.exclude, "--exclude")
    found = screen(fit, by, exclude=exclude, **_given(options, "top", "rule", "alpha"))
    wanted = (by, *ROW_COLUMNS[:4], BONFERRONI if BONFERRONI in found else "fitted", "status")
    names = [name for name in wanted if found[name].ndim == 1]
    number = [] if len(set(found.labels.tolist())) == len(found) else ["number"]  # labels repeat
    title = f"The most extreme rows by {CATALOGUE[by].title}"
    counts = ", ".join(
        f"{name} {found.counts[name]:,}"
        for name in dict.fromkeys(names[:5])
        if name in found.counts and name != BONFERRONI
    )
    how = model_of(fit).estimator.shortcut
    opening = f"These values are found {how}, and a refit may move further."
    if BONFERRONI in found.counts:
        failing = found.counts[BONFERRONI]
        opening = f"Rows that fail the Bonferroni outlier test at {options.alpha:g}: {failing:,}."
    sentence = f"{opening} Past a cut-off, as some clean rows always are: {counts}."
    facts = {"by": by, "counts": found.counts, "cutoffs": found.cutoffs}
    section = section_of(subset_of(found, number=found["row"] + 1), title, "row", number + names)
    if found[by].ndim == 2:
        _name_coefficients(section, fit, by, found[by])
    return Result(title, [found], facts, [sentence], [section])


def _source_of_values(fit: Fit) -> str:
    if not (estimator := model_of(fit).estimator).by_one_step:
        return "Values are exact."
    return f"Values are from refits, except one_step ones, which are {estimator.shortcut}."


def run_scan(fit: Fit, naming: Naming, options: Namespace) -> Result:
    by = options.by or ("coef" if options.coef else "f")
    exclude = naming.positions(options.exclude, "--exclude")
    coef = _quantity(fit, options) if options.coef else None
    given = _given(options, "top", "max_p", "method", "time_limit", "direction")
    advice = "These subsets were picked by a search: only p_bonferroni allows for that."
    shown = shown_for_subsets(model_of(fit))
    counted = ["total", "evaluated", "singular", "complete"]
    if not model_of(fit).estimator.exact:
        advice = f"{_source_of_values(fit)} They rank, and do not test."
        counted += _NO_ESTIMATE
    result = Result("The subsets that matter most", [], {"by": by, "scans": []}, [advice])
    for size in options.size:
        found = scan(fit, size, by, exclude=exclude, coef=coef, **given)
        result.tables.append(subset_of(found, size=size))
        title = f"Size {size}. {summarize(found)}"
        result.sections.append(section_of(found, title, "rows", [by, *shown]))
        counts = {name: getattr(found, name) for name in counted}
        result.facts["scans"].append({"size": size} | counts)
        if len(found):
            rows, value = text.label(found.labels[0]), text.cell(found[by][0])
            result.sentences.insert(-1, f"Of size {size}, the leader by {by} ({value}) is {rows}.")
            result.pictures.append((partial(plot.scan, found), f"The leading subsets of {size}."))
    return result


def _advice_on_groups(fit: Fit, found: Table) -> str:
    if "p_f" in found:
        return "The p-values assume independent errors, which rows of one group often lack."
    said = _source_of_values(fit)
    if "refitted" in found and not found["refitted"].all():
        count, how = int(found["refitted"].sum()), model_of(fit).estimator.shortcut
        said = f"The {count:,} leading groups were refitted. The others' values are {how}."
    if separated := int((found["status"] == "separated").sum()):
        said += (
            f" Groups without which the data are separated, so no estimate is left: {separated:,}."
        )
    return said


def _largest_move(fit: Fit, found: Table, at: int, j: int) -> str:
    move = found["dfbeta"][at, j]
    return (
        f"The largest move: without {text.label(found.labels[at])}, "
        f"{text.printable(fit.names[j], 24)} goes from {text.cell(fit.coef[j])} to "
        f"{text.cell(fit.coef[j] - move)}, by {abs(move) / fit.stderr[j]:,.2f} standard errors."
    )


def run_groups(fit: Fit, naming: Naming, options: Namespace) -> Result:
    columns = shown_for_groups(model_of(fit))
    choices = _BY_REFITS if not model_of(fit).estimator.exact else _LARGEST_FIRST + _SMALLEST_FIRST
    by = check_choice("statistic", options.by, choices)
    if by.startswith("p_") and model_of(fit).variance.by_cluster:
        raise InputError(f"{by} assumes independent rows. With --cluster, use --by f or cooks_d.")
    found, top = groups(fit, _groups(options), **_given(options)), options.top
    if by == "cooks_d" and (np.isnan(found[by]) & np.isfinite(found["partial_cooks_d"])).any():
        by = "partial_cooks_d"
    keys = found["log_p_f" if by in ("p_f", "p_bonferroni") else by]
    has_estimate = ~np.isin(found["status"], _NO_ESTIMATE)  # the others are findings, and lead
    sizes = np.nan_to_num(np.abs(found["dfbeta"]) / fit.stderr, posinf=0.0)
    ranks = keys if by in _SMALLEST_FIRST else -keys
    order = np.lexsort((-sizes.max(axis=1, initial=0.0) * np.isnan(keys), ranks, has_estimate))
    shown = subset_of(found, order[: top or _TABLE_ENTRIES])
    listed = f"{len(shown):,} of {len(found):,}, by {by}"
    title = f"Each {text.printable(' or '.join(options.groups))} deleted in turn: {listed}"
    names = list(dict.fromkeys([*columns[:-1], by, "status"]))
    if "refitted" in shown and shown["refitted"].all():
        names.remove("refitted")
    section = section_of(shown, title, "group", names)
    sentences: list[str] = []
    pictures: list[Picture] = []
    if len(shown) and np.isfinite(shown["dfbeta"]).any() and fit.sigma:
        moves = -shown["dfbeta"] / fit.stderr
        _name_coefficients(section, fit, "most moved (standard errors)", moves)
        at, j = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        if sizes[at, j]:
            sentences.append(_largest_move(fit, found, at, j))
            caption = "The coefficient that moves most, without each group."
            pictures.append((partial(draw_groups, model_of(fit), found, j, 3), caption))
    if singular := int((found["status"] == "singular").sum()):
        warn(
            f"{singular:,} of the {len(found):,} groups cannot be deleted without lowering the "
            "rank, as when they have dummies of their own. They have only the dfbeta of the "
            "coefficients that are left. Absorb such dummies for the other measures."
        )
    sentences.append(_advice_on_groups(fit, found))
    table, facts = subset_of(found, order[:top]), {"by": by, "groups": len(found)}
    return Result("The groups that matter most", [table], facts, sentences, [section], pictures)


def run_leave_out(fit: Fit, naming: Naming, options: Namespace) -> Result:
    alpha, run = check_level("alpha", options.alpha), Executor(options.workers)
    top, quantity = options.top, _quantity(fit, options)
    found = leave_units_out(model_of(fit), quantity, _groups(options), alpha, run)
    table, decisive = LeaveOutTable(found), DecisiveUnits.of(found)
    entries = np.arange(len(table))[:top]
    shown = subset_of(
        table, entries[: top or (_TABLE_ENTRIES if options.format == "table" else None)]
    )
    title = f"{heading(found)}: {len(shown):,} of {len(table):,}, the largest move first"
    section = section_of(shown, title, "without", ["n", *shown_for(found)])
    said = [*explanations(found), tell_decisive(decisive) if decisive else "", approximation(found)]
    picture = partial(draw_left_out, found), "Red marks a change of sign or significance."
    facts, said = coefficient_facts(model_of(fit), quantity, alpha), list(filter(None, said))
    return Result(heading(found), [subset_of(table, entries)], facts, said, [section], [picture])


def _tests(model: Model, quantity: Quantity | None, options: Namespace) -> dict[str, np.ndarray]:
    """Of a quantity, or else of each coefficient."""
    alpha, at = check_level("alpha", options.alpha), model.shown
    if quantity and options.exponentiate:
        read_linear(model, quantity, "--exponentiate")
    if quantity and isinstance((found := checked_test(model, quantity)).df, tuple):
        entry = {"name": quantity.name, "statistic": found.statistic, "restrictions": found.df[0]}
        entry |= {"df": found.df[1], "p_value": found.p_value}
        return {head: np.array([value]) for head, value in entry.items()}
    if quantity:
        model, j = quantity.as_coefficient(model)
        at = np.array([j])
    columns = coefficient_table(model, alpha, options.exponentiate) | {"df": model.covariance.df}
    return {head: own[at] for head, own in ({"name": np.array(model.names)} | columns).items()}


def run_test(fit: Fit, naming: Naming, options: Namespace) -> Result:
    columns = _tests(model_of(fit), _quantity(fit, options) if options.coef else None, options)
    table = Table(columns, len(columns["name"]), title="", labels=columns["name"])
    title = "Ratios, with tests against 1" if options.exponentiate else "Wald tests against 0"
    facts = {"alpha": options.alpha, "exponentiate": options.exponentiate}
    return Result(title, [table], facts, [], [section_of(table, title, "", table.columns[1:])])


def run_overturn(fit: Fit, naming: Naming, options: Namespace) -> Result:
    model, quantity = model_of(fit), _quantity(fit, options)
    target = options.target or ("significance" if quantity.is_joint else "sign")
    given = _given(options, "alpha", "max_fraction", "time_limit", "timeout")
    finding = investigate(model, quantity, target=target, groups=_groups(options), **given)
    found, said = result_of(finding)
    facts = coefficient_facts(model, quantity, options.alpha) | {"target": target}
    facts |= verdict_of(found)
    columns = {"row": found.rows}
    if found.groups is not None:
        facts["groups"], columns["group"] = found.groups, finding.group_of_rows()
    table = Table(columns, len(found.rows), title="", labels=found.labels)
    if options.format not in ("table", "json"):  # it holds the rows alone
        warn(said)
    title = f"What does {text.printable(quantity.name)} hang on?"
    result = Result(title, [table], facts, [said])
    if found.found:
        result.pictures.append((partial(draw_finding, finding), "The coefficient as they go."))
    return result


COMMANDS = {
    "report": run_report,
    "outliers": run_outliers,
    "screen": run_screen,
    "scan": run_scan,
    "groups": run_groups,
    "leave-out": run_leave_out,
    "test": run_test,
    "overturn": run_overturn,
}
