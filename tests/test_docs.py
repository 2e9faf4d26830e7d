"""Runs the examples in the README and the manual."""

import re
import shlex
import subprocess
import sys

import pytest

import aoecheck
from helpers import ROOT, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli):
    text = page.read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, {})
        elif language == "toml":
            aoecheck.load(write("block.toml", block))
        for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            line, *expected = example.splitlines()
            program, *arguments = shlex.split(line, comments=True)
            if program == "python":
                output = subprocess.check_output([sys.executable, *arguments], text=True)
            else:
                output = cli(*arguments, status=int("# exit status 1" in line)).stdout
            for shown in expected:
                assert squeezed(shown) in squeezed(output), line
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                title.lower().replace("`", "").replace(" ", "-") for title in headings
            ]
