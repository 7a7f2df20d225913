"""Results as HTML, by the template page.html, which escapes every piece of text."""

import base64
import functools
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ..errors import require
from ..markup import write_table
from .sections import Section

TERMS = {
    "outlier": "A row too far from the fit of the other rows for chance. Chance is judged by the "
    "model's distribution where the data bear that out, and otherwise by their own tail.",
    "own tail": "The largest errors of real data thin out steadily. Rows are outliers only if a "
    "gap parts them from that tail.",
    "doubtful": "A row that fails the test only at a looser level, or by a model that is in doubt.",
    "influential": "A row or set whose Cook's distance is past the cut-off, and past what noise on "
    "the same predictors gives.",
    "separating": "A row without which the predictors tell some outcomes perfectly.",
    "suspect": "Any of those four. It is a row to look into, and not a proven error.",
    "leaned on": "A row that moves the fit far, but no further than clean rows can.",
    "expected": "The response that the fit without the rows that stand off it gives.",
    "p_value": "The chance that clean data have a row so far off, or a gap so wide, anywhere.",
    "far_out": "The predictor in which a row is far from most others.",
    "one step": "A quick estimate of a deletion. It falls short where a row matters most.",
    "refit": "The model estimated again without some rows.",
    "robust distance": "How far out a row's predictors lie, measured from the bulk of the rows.",
    "sigma": "The standard deviation of the residuals.",
    "dispersion": "The variance of the responses over that which the family gives their means.",
    "stderr": "The standard error of a coefficient.",
    "cooks_d": "Cook's distance: how far a deletion moves all the coefficients together.",
    "partial_cooks_d": "Cook's distance of the named coefficients alone, without absorbed effects.",
    "dfbetas": "How far one row moves one coefficient, in classical standard errors.",
    "dffits": "How far a row moves its own fitted value, in standard errors.",
    "studentized_external": "A row's residual, in standard errors of the fit without that row.",
    "deviance_residual": "The signed root of a row's share of the deviance.",
    "leverage": "A row's hold on its own fitted value, from 0 to 1. At 1 the fit passes through.",
    "covratio": "The factor by which deleting a row changes the coefficients' joint variance.",
    "ld_sigma": "How far a row moves the estimate of the variance, as a likelihood distance.",
    "modified_cook": "Atkinson's form of Cook's distance, which also weighs the row's own error.",
}
Picture = tuple[Callable[..., Any], str]


def terms_in(page: str) -> dict[str, str]:
    """Those that a page uses."""
    return {term: sense for term, sense in TERMS.items() if term in page}


@functools.cache
def _template() -> Any:
    import jinja2  # slow to import, and most runs write no page

    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    return pages.get_template("page.html", globals={"table": write_table}).module


def body(findings: Sequence[str], about: Sequence[str], sections: Sequence[Section]) -> str:
    """The report without plots or styles, as a notebook shows it."""
    return str(_template().body(findings, about, sections))


def _figure(draw: Callable[..., Any], caption: str) -> tuple[str, str, str]:
    """The image in base 64, its title and its caption."""
    figure = require("matplotlib.figure", "plot").Figure((5.6, 4.2), layout="constrained")
    title = draw(ax=figure.subplots()).get_title("left")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode(), title, caption


def document(
    title: str, content: str, pictures: Iterable[Picture], terms: Mapping[str, str] | None = None
) -> str:
    """A whole page around a body, with its plots inside it, and then the meaning of any terms."""
    figures = [_figure(*picture) for picture in pictures]
    return str(_template().document(title, content, figures, terms))
