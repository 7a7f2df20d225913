"""Results as HTML, by the template page.html, which escapes every piece of text."""

import base64
import functools
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from .. import markup
from ..errors import require
from .sections import Section

Picture = tuple[Callable[..., Any], str]


@functools.cache
def _template() -> Any:
    import jinja2  # slow to import, and most runs write no page

    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    return pages.get_template("page.html", globals={"table": markup.html}).module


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
