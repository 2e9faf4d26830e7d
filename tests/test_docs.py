"""Runs the examples in the README and the manual."""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from decimal import Decimal

import nbformat
import pytest
from nbclient import NotebookClient

import aoecheck
from helpers import EXAMPLES, ROOT, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
WORD = re.compile(rf"{NUMBER}|[^\W\d]+|\S")


def is_same(shown, printed):
    """The last of many printed digits may differ between machines, but none may be left out."""
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    shown, printed = (Decimal(text.replace(",", "")) for text in (shown, printed))
    _, digits, exponent = printed.as_tuple()
    leeway = Decimal(10) ** exponent if exponent < 0 and len(digits) > 5 else 0
    return abs(shown - printed) <= leeway


def appears(line, output):
    wanted = WORD.findall(line)
    words = WORD.findall(output)
    starts = range(len(words) - len(wanted) + 1)
    return any(all(map(is_same, wanted, words[start : start + len(wanted)])) for start in starts)


def test_a_number_that_is_cut_short_does_not_pass():
    output = "value  16904.61701  (4.7 hours)\nstates  3,676"
    assert appears("value 16904.61701", output) and appears("value 16904.61702", output)
    for line in ("value 1690", "value 16904.6", "states 3,67", "states 3,677", "(4.8 hours)"):
        assert not appears(line, output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, cli):
    names = {}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        elif language == "toml":
            aoecheck.load(write("block.toml", block))
        for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            line, *expected = example.splitlines()
            program, *arguments = shlex.split(line, comments=True)
            if program == "python":
                output = subprocess.check_output([sys.executable, *arguments], text=True)
            else:
                status = re.search(r"# exit status (\d)", line)
                output = cli(*arguments, status=int(status[1]) if status else 0).stdout
            for shown in expected:
                assert appears(shown, output), f"{line}\n{shown}\n{output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = page.read_text()
    assert page.name == "development.md" or "../shared" not in text
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, target


def test_the_reference_is_up_to_date():
    writer = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert writer["PAGE"].read_text() == writer["reference"](), "run `make reference`"


def test_the_notebook_runs_and_draws():
    notebook = nbformat.read(EXAMPLES / "own_policy.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = {kind for output in outputs for kind in output.get("data", ())}
    assert {"text/html", "image/png"} <= kinds


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
