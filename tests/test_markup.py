"""Tables for a paper."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fastinfl as fi

LABELS = ["[1] a&b", "50% $x^2$", r"\input{x}", "a|b\nc", "<b>*x*</b>", "_a_b_ #--~"]


@pytest.fixture
def fit(base):
    return fi.fit(base[0], pd.Series(base[1], LABELS))


def test_latex_escapes_every_mark(fit):
    lines = fi.influence(fit, ["leverage"]).to_latex("leverage").splitlines()
    assert [line.removesuffix(r" \\").split(" & ") for line in lines[4:-2]] == [
        [r"{[}1] a\&b", "$0.5238$"],
        [r"50\% \$x\textasciicircum{}2\$", "$0.2952$"],
        [r"\textbackslash{}input\{x\}", "$0.181$"],
        [r"a\textbar{}b\textbackslash{}nc", "$0.181$"],
        [r"\textless{}b\textgreater{}{*}x{*}\textless{}/b\textgreater{}", "$0.2952$"],
        [r"\_a\_b\_ \#-{}-\textasciitilde{}", "$0.5238$"],
    ]


def test_markdown_escapes_every_mark(fit):
    lines = fi.influence(fit, ["leverage"]).to_markdown().splitlines()
    assert lines[0] == "| label | leverage | status |"
    assert [line[2:].split(" | ")[0] for line in lines[2:]] == [
        r"\[1\] a\&b", r"50% \$x^2\$", r"\\input{x}", r"a\|b\\nc", r"\<b\>\*x\*\</b\>",
        r"\_a_b\_ #--\~",
    ]  # fmt: skip


def test_numbers_are_typeset_and_nan_is_blank():
    fit = fi.fit(range(6), [1, 2, np.nan, 4, 5, 9], missing="drop")
    assert "2 &  \\\\" in fi.influence(fit).to_latex("studentized_external")
    assert r"5 & $\infty$" in fi.influence(fit).to_latex("studentized_external")
    assert r"\times 10^{-9}$" in fi.influence(fi.fit(range(3), [0, 3e-9, 0])).to_latex("fitted")


def test_every_kind_of_table(fit):
    tables = (
        fi.influence(fit), fi.screen(fit), fi.scan(fit, top=2), fi.joint(fit, [0, 1]),
        fi.groups(fit, list("aabbcc")), fi.leave_out(fit, "x1"), fi.outliers(fit), fi.depth(fit),
        fi.evidence(fit), fi.report(fit).rows, fi.influence(fit).flags(),
    )  # fmt: skip
    for table in tables:
        lines = [line for line in table.to_latex().splitlines() if line.endswith(r"\\")]
        assert len(lines) == len(table) + 1 == len(table.to_markdown().splitlines()) - 1
        assert len({line.count(" & ") for line in lines}) == 1
    with pytest.raises(fi.InputError, match="Did you mean 'leverage'"):
        tables[0].to_latex(["leverge"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_as_a_frame(base, family):
    X, y = sm.add_constant(base[0]), base[1]
    theirs = (sm.OLS(y, X) if family == "gaussian" else sm.GLM(y, X, sm.families.Poisson())).fit(
        tol=1e-14
    )
    expected = np.c_[
        theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int(0.1)
    ]
    assert_allclose(fi.fit(*base, family=family).to_pandas(0.1), expected, rtol=1e-5)


AS_WRITTEN = ["≥ 65", "α", "10\xa0km", "https://example.org/a_?b=1&c=~2", "Zoë ±2 °C", "µg/m³ → Δ"]


def test_labels_stay_as_written(base):
    rows = fi.influence(fi.fit(base[0], pd.Series(base[1], AS_WRITTEN)), ["leverage"])
    labels = [line[2:].split(" | ")[0] for line in rows.to_markdown().splitlines()[2:]]
    assert labels == [f"`{label}`" if "://" in label else label for label in AS_WRITTEN]
    assert all(label in repr(rows) for label in AS_WRITTEN)
    labels = [line.split(" & ")[0] for line in rows.to_latex().splitlines()[4:7]]
    assert labels == [r"\ensuremath{\geq} 65", r"\ensuremath{\alpha}", "10~km"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
@pytest.mark.parametrize("labels", [LABELS, AS_WRITTEN])
def test_pdflatex_compiles_the_table(base, labels, tmp_path):
    table = fi.influence(fi.fit(base[0], pd.Series(base[1], labels)), ["leverage"]).to_latex()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(start + table + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
