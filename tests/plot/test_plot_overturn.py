"""The picture of `overturn` shows real refits and the bound."""

import naive
import numpy as np
import pytest
from cases import weak_panel
from matplotlib.figure import Figure
from scipy import stats

import fastinfl as fi


def draw(fit, *arguments, **options):
    ax = Figure().subplots()
    assert fi.plot.overturn(fit, "x1", *arguments, time_limit=1e-9, ax=ax, **options) is ax
    return ax, *ax.lines[1].get_data()


@pytest.mark.parametrize(("n", "groups"), [(1000, None), (90, np.arange(90) // 3)])
def test_the_ends_the_interval_and_the_shade(n, groups):
    X, y, w, factors = weak_panel(1, n, [4], 4.0)
    fit = fi.fit(X, y, absorb=factors)
    found = fi.overturn(fit, "x1", alpha=0.1, groups=groups, time_limit=1e-9)
    ax, counts, coef = draw(fit, alpha=0.1, groups=groups)
    size = len(found.rows if groups is None else found.groups)
    assert (counts[0], counts[-1], len(counts)) == (0, size, min(size, 30) + 1)
    last = naive.panel_test(X, y, w, factors, 0, "classical", None, found.rows)[0]
    assert coef[[0, -1]] == pytest.approx([fit.coef[0], last])
    band = ax.collections[0].get_paths()[0].vertices
    top = fit.coef[0] + stats.t.isf(0.05, fit.df_resid) * fit.stderr[0]
    assert band[band[:, 0] == 0, 1].max() == pytest.approx(top)
    shaded = [patch.get_width() for patch in ax.patches]
    assert shaded == [found.lower_bound - 0.5] * (found.lower_bound > 1)


@pytest.mark.parametrize(("share", "most"), [(0.05, 5), (0.001, 0)])
def test_when_none_are_found(share, most):
    X, y, _, _ = weak_panel(1, 100, [], 50.0)
    ax, counts, _ = draw(fi.fit(X, y), "reversal", max_fraction=share)
    assert counts.tolist() == list(range(most + 1))
    assert ax.texts[0].get_text().startswith(f"Found no deletion of up to {most} rows")
