"""The ``report`` command's tables and facts, for programs."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..deletion.single.extremes import lone_rows
from ..measures.leave_out import LeaveOutTable
from ..measures.screen import BONFERRONI, screen_many
from ..model.model import Model
from ..model.quantities import Quantity
from ..model.selection import united
from ..reporting.pool import answers, questions_of
from ..reporting.report import CoefficientDraft, Draft
from ..reporting.survey import Survey
from ..search.branching import STATISTICS, Objective
from ..search.overturn.finding import Finding
from ..search.overturn.overturn import Overturn, result_of
from ..search.subsets.proposing import SubsetSearch
from ..search.subsets.query import Query
from ..search.subsets.scan import tabulate
from ..table import Table
from .results import Naming, Result, records, subset_of

Records = list[dict[str, Any]]


def _named(model: Model, rows: np.ndarray, naming: Naming) -> Records:
    table = Table({"row": rows}, len(rows), title="", labels=model.source.labels(rows))
    return records(table, naming)


def _answer(draft: Draft, question: str, measure: str, top: int) -> Table:
    """The leading rows for one question. Without an exact test, only outliers have a p-value."""
    survey, table = draft.survey, draft.survey.pool.screens[measure]
    rows = table["row"][:top]
    if BONFERRONI in table:
        p = table[BONFERRONI][:top]
    else:
        shown = draft.rows["verdict"] == "outlier"
        known = dict(zip(draft.rows["row"][shown], draft.rows["p_value"][shown], strict=True))
        p = np.array([known.get(row, np.nan) for row in rows])
    words = {"question": np.full(len(rows), question), "measure": np.full(len(rows), measure)}
    values = answers(table, measure, survey.per_spread)[:top]
    columns = {"row": rows, **words, "value": values, BONFERRONI: p}
    return Table(columns, len(rows), title="", labels=table.labels[: len(rows)])


def _scanned(survey: Survey, naming: Naming) -> tuple[Records, bool]:
    """The leading pair and triple by f and Cook's distance, less the rows that fail alone.

    Also tells whether the budget sufficed.
    """
    model, run, by = survey.model, survey.fits.run, "studentized_external"
    tests = survey.pool.screens[by]
    if (failing := tests.counts[BONFERRONI]) > len(tests):
        tests = screen_many(model, [by], failing, [by], "standard", survey.alpha, run)[by]
    barred = united(survey.excluded, tests["row"][:failing], lone_rows(model, run))
    search = SubsetSearch(model, barred, [], run, bounded=True)
    sizes = [size for size in (2, 3) if size < model.df_resid and size <= search.searched]
    leaders, in_time = [], True
    for size, by in ((size, by) for size in sizes for by in ("f", "cooks_d")):
        budget = survey.budget.restarted(1 / (2 * len(sizes)))
        query = Query(size, by, Objective(STATISTICS[by].kind), 1, run, budget)
        table = tabulate(model, query, found := search.search(query))
        leaders += records(subset_of(table, by=by), naming)
        in_time &= found.in_time
    return leaders, in_time


def _refitted(survey: Survey, naming: Naming) -> Records:
    """The leading pair and triple of a model that has no exact scan."""
    source, name, subsets = survey.model.source, survey.model.distance, []
    leaders = survey.influence.leaders
    for leader in (leader for size, leader in leaders.items() if size > 1):
        entry = {"rows": leader.rows, "by": name, name: leader.cooks_d}
        entry |= {"one_step": leader.one_step, "status": leader.status.name.lower()}
        columns = {head: np.array([value]) for head, value in entry.items()}
        subsets += records(
            Table(columns, 1, title="", labels=source.labels(columns["rows"])), naming
        )
    return subsets


def coefficient_facts(model: Model, quantity: Quantity, alpha: float) -> dict[str, Any]:
    """Its test in the fit of all rows."""
    before = asdict(quantity.test(model))
    before = {"coef": before.pop("estimate")} | before
    facts = {f"{name}_before": value for name, value in before.items()}
    return {"coefficient": quantity.name, "alpha": alpha, **facts}


def verdict_of(found: Overturn) -> dict[str, Any]:
    """Its public attributes, but for those that list what was deleted."""
    names = (field.name for field in fields(found) if not field.name.startswith("_"))
    return {
        name: getattr(found, name) for name in names if name not in ("rows", "labels", "groups")
    }


def _overturn_record(finding: Finding, naming: Naming) -> dict[str, Any]:
    found = result_of(finding)[0]
    target = "sign" if finding.target.kind == "flip" else "significance"
    deleted = {"rows": _named(finding.model, found.rows, naming), "groups": found.groups}
    return {"target": target, "deletes": f"{finding.groups.noun}s", **verdict_of(found), **deleted}


def _coefficient_result(
    draft: CoefficientDraft, quantity: Quantity, naming: Naming, as_json: bool
) -> Result:
    """Its entries are those of ``leave-out``."""
    evidence, survey = draft.evidence, draft.survey
    found, few = evidence.left_out[0], evidence.concentration
    facts = coefficient_facts(survey.model, quantity, survey.alpha) | {
        "findings": draft.findings,
        "effective_clusters": few and few.effective,
        "outliers": _named(survey.model, np.sort(survey.outliers), naming),
        "overturn": [_overturn_record(one, naming) for one in evidence.findings if as_json],
    }
    return _with_forms(draft, [LeaveOutTable(found)], facts)


def _with_forms(draft: Draft, tables: list[Table], facts: dict[str, Any]) -> Result:
    sections = draft.tables(in_full=True)
    return Result("", tables, facts, [], sections, text=draft.as_text(), html=draft.as_page)


def report_result(
    draft: Draft, quantity: Quantity | None, naming: Naming, top: int, as_json: bool
) -> Result:
    """A report in all its forms. In JSON, exact subsets take a search of their own."""
    if quantity and isinstance(draft, CoefficientDraft):
        return _coefficient_result(draft, quantity, naming, as_json)
    survey, model, listed = draft.survey, draft.survey.model, draft.rows
    tables = [_answer(draft, *pair, top) for pair in questions_of(model).items()]
    # CSV has one table, so these entries follow those of the questions, in the same form.
    numbers = {"value": listed["score"], BONFERRONI: listed["p_value"]}
    tables.append(subset_of(listed, question="worst", measure="score", **numbers))
    facts: dict[str, Any] = {
        "findings": draft.findings,
        "complete": survey.complete,
        "outliers": _named(model, np.sort(survey.outliers), naming),
        "suspects": _named(model, survey.suspects, naming),
        "rows": records(listed, naming),
        "subsets": [],
    }
    if not model.estimator.exact:
        facts["subsets"] = _refitted(survey, naming)
        facts["separating"] = _named(model, survey.separating.rows, naming)
    elif model.sigma and as_json:
        facts["subsets"], in_time = _scanned(survey, naming)
        facts["complete"] &= in_time
    return _with_forms(draft, tables, facts)
