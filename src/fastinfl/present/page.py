"""Results as HTML. Every piece of text is escaped here."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

from ..errors import require
from .sections import Section

Picture = tuple[Callable[..., Any], str]

_UNBROKEN = ";white-space:nowrap"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2 { font-size: 1.05rem; margin: 1.6rem 0 .4rem }
ul { background: #f3f6fa; border-left: 4px solid #2b6cb0; padding: .7rem 2rem; margin: 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #dde2ea }
.figures { display: grid; gap: 1.5rem; grid-template-columns: repeat(auto-fit, minmax(19rem, 1fr)) }
@media (min-width: 60rem) { .figures { grid-template-columns: 1fr 1fr } }
li:first-child { font-weight: 600 } li + li { margin-top: .3rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .3rem 1.2rem }
dt { font-weight: 600 } dd { margin: 0 }
figure { margin: 0 } img { width: 100% } figcaption, .note { color: #4a5568; font-size: .9rem }
"""


def _table(section: Section) -> str:
    rows = []
    for i, cells in enumerate(section.cells):
        tag = "td" if i else "th"
        # A number must not break at the sign of its exponent.
        sides = [
            "left" if j < section.left else "right" + _UNBROKEN * (" " not in cell)
            for j, cell in enumerate(cells)
        ]
        row = (
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        rows.append(f"<tr>{''.join(row)}</tr>")
    note = f'<p class="note">{escape(section.note)}</p>' if section.note else ""
    table = f'<div style="overflow-x:auto"><table>{"".join(rows)}</table></div>'
    return f"<h2>{escape(section.title)}</h2>{table}{note}"


def glossary(terms: Mapping[str, str]) -> str:
    """Terms, each with its meaning."""
    entries = (f"<dt>{escape(term)}</dt><dd>{escape(sense)}</dd>" for term, sense in terms.items())
    return f"<h2>Terms</h2><dl>{''.join(entries)}</dl>"


def body(findings: Sequence[str], about: Sequence[str], sections: Sequence[Section]) -> str:
    """The report without plots or styles, as a notebook shows it."""
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in findings)
    model = "<br>".join(map(escape, about))
    tables = "".join(map(_table, sections))
    return f"<div><h2>Findings</h2><ul>{items}</ul><h2>The fit</h2><p>{model}</p>{tables}</div>"


def _figure(draw: Callable[..., Any], caption: str) -> str:
    figure = require("matplotlib.figure", "plot").Figure((5.6, 4.2), layout="constrained")
    title = draw(ax=figure.subplots()).get_title("left")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><img src="{source}" alt="{escape(title)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def document(title: str, content: str, pictures: Iterable[Picture], end: str = "") -> str:
    """A whole page around a body, with its plots inside it, and then any further HTML."""
    title, figures = escape(title), "".join(_figure(*picture) for picture in pictures)
    plots = f'<h2>Plots</h2><div class="figures">{figures}</div>' if figures else ""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{title}</h1>\n{content}\n{plots}{end}</body></html>\n"
    )
