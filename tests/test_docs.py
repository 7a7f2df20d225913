"""The examples of the README and the docs run, and print what they show."""

import doctest
import re
from pathlib import Path

import pytest

import fastinfl as fi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"(?s)```pycon\n(.*?)```", page.read_text("utf-8"))
    text = "\n".join(block.replace("\n\n", "\n<BLANKLINE>\n") for block in blocks)
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.DocTestRunner(optionflags=flags).run(examples).failed == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    for source in ROOT.glob("src/**/*.py"):
        for target in re.findall(r"docs/\w+\.md", source.read_text("utf-8")):
            assert (ROOT / target).exists(), (source.name, target)


def test_every_measure_and_public_name_is_documented(base):
    text = "".join(page.read_text("utf-8") for page in PAGES)
    fit = fi.fit(*base)
    names = [*fi.__all__, *fi.plot.__all__, *fi.screen(fit).columns, "dfbeta"]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
