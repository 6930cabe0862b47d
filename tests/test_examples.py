"""The examples in the README, the docs and the docstrings run, and print what they say."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import icformula
from icformula.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = [ROOT / "tutorials" / "README.md", *(ROOT / "tutorials").glob("*.ipynb")]
BLOCK = re.compile(
    r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE
)
NUMBER = re.compile(r"-?\d+\.\d+")
MODULES = [
    m.name for m in pkgutil.walk_packages(icformula.__path__, "icformula.") if "__" not in m.name
]


def assert_same_output(printed, shown):
    """The same words, and the same numbers to a unit in the last digit shown."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    for found, stated in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        assert abs(float(found) - float(stated)) < 1.5 * 10.0 ** -len(stated.split(".")[1]), printed


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text())],
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_pages(page, capsys):
    scope = {}
    for language, code, shown in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                assert main(shlex.split(line.removeprefix("$ icformula"))) == 0
        printed = capsys.readouterr().out
        if shown:
            assert_same_output(printed, shown)


def test_docstrings():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert (
        sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
    )


def test_links_lead_somewhere():
    """Also on a code host, where Sphinx does not check them."""
    broken = []
    for page in [*PAGES, ROOT / "CHANGELOG.md", *TUTORIALS]:
        for path, anchor in re.findall(r"\]\(([^:)#\s]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_api_pages_list_every_public_name():
    page = "".join(p.read_text() for p in PAGES if p.parent.name == "api")
    names = [*icformula.__all__, *icformula.datasets.__all__]
    assert [name for name in names if not name.startswith("__") and name not in page] == []
