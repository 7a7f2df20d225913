"""The swaps of `overturn`, against refits with dummies."""

import naive
import numpy as np
import pytest
from cases import question_on, weak_panel
from scipy import stats

import fastinfl as fi
from fastinfl.deletion.budget import Budget
from fastinfl.deletion.conclusions import Target
from fastinfl.search.overturn.exchange import CandidateRows, fewer_rows


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("levels", [[], [4], [4, 3]])
def test_each_step_is_that_of_a_refit(levels, weighted):
    X, y, w, factors = weak_panel(2, 60, levels, 2.0, weighted)
    fit = fi.fit(X, y, w, absorb=factors or None)
    question, out = question_on(fit, "x1"), np.array([4, 0, 2])
    rows = np.flatnonzero(question.influence.h < 0.4)[::5]
    candidates = CandidateRows(question, question.influence, Target("lose", -1.0, 0.05), rows)
    state = candidates.descend(0).deleting(out)
    restorations, deletions, swaps = (
        candidates.margins(losses, size)
        for losses, size in ((state.restorations(), 2), (state.deletions(), 4), (state.swaps(), 3))
    )

    def margin(places):
        p = naive.panel_test(X, y, w, factors, 0, "classical", None, rows[places])[1]
        t, critical = stats.t.isf([p / 2, 0.025], fit.df_resid - len(places))
        return pytest.approx(t - critical, abs=1e-7)

    assert candidates.margin(state) == margin(out)
    for line in range(3):
        assert restorations[line] == margin(np.delete(out, line))
    for row in range(len(rows)):
        assert deletions[row] == (np.inf if row in out else margin(np.r_[out, row]))
        for line in range(3):
            swapped = np.r_[np.delete(out, line), row]
            assert swaps[line, row] == (np.inf if row in out else margin(swapped))


@pytest.mark.parametrize(("n", "padding"), [(80, 6), (1500, 40)])
def test_a_wasteful_set_comes_down(n, padding):
    """With the larger, some rows are not open to exchange."""
    X, y, w, factors = weak_panel(5, n, [7], 4.0)
    fit = fi.fit(X, y, absorb=factors)
    found = fi.overturn(fit, "x1", time_limit=1e-9).rows
    helpful = np.argsort(-np.nan_to_num(fi.influence(fit, ["dfbeta"])["dfbeta"][:, 0]))
    padded = np.union1d(found, helpful[~np.isin(helpful, found)][:padding])
    question, target = question_on(fit, "x1"), Target("flip", -1.0, 0.05)
    fewer = fewer_rows(question, target, question.without(padded, target), Budget()).gone
    assert len(fewer) <= len(found) + (n > 100)
    assert naive.panel_test(X, y, w, factors, 0, "classical", None, fewer)[0] < 0


@pytest.mark.parametrize("effects", ["| state + year", "+ C(state) + C(year)"])
def test_voting_rights_takes_28(reference, effects):
    states = reference("audits/voting_rights", ".csv.gz")
    fit = fi.fit_formula(f"rate ~ covered + urban {effects}", states)
    found = fi.overturn(fit, "covered", max_fraction=28 / len(states), time_limit=1e-9)
    assert len(found.rows) == 28
    assert found.coef * fit.coef[fit.names.index("covered")] < 0


@pytest.mark.parametrize(("target", "clustered"), [("sign", False), ("significance", True)])
def test_one_row_of_a_unit_of_two_is_enough(target, clustered):
    rng, unit = np.random.default_rng(0), np.arange(4000) // 2
    x = rng.normal(size=4000)
    y = 0.2 * x + rng.normal(size=4000)
    fit = fi.fit(x, y, absorb=[unit], cluster=unit if clustered else None)
    rows = fi.overturn(fit, "x1", target, time_limit=1e-9).rows
    assert len(rows) == len(np.unique(unit[rows])) > 50
    if target == "sign":  # the slope is that of the differences, so sorting gives the fewest
        products = np.sort((x[::2] - x[1::2]) * (y[::2] - y[1::2]))
        assert len(rows) == (np.cumsum(products) >= 0).sum()
