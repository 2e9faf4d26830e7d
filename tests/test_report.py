"""The HTML report, also in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

import aoecheck
from aoecheck.studies.html_report import _banner
from helpers import SMALL, as_prism, write

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
BROWSER = next(filter(None, map(shutil.which, BROWSERS)), None)
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# A headless window cannot be as narrow as a phone, so the page is measured in a frame.
FRAME = """<!doctype html><meta charset="utf-8"><pre id="found"></pre><script>
function measure(frame) {
  const page = frame.contentDocument, split = [];
  const walker = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT);
  let numbers = 0;
  while (walker.nextNode()) {
    for (const number of walker.currentNode.data.matchAll(/\\d[\\d.]*(e[-+]\\d+)?/g)) {
      const range = page.createRange();
      range.setStart(walker.currentNode, number.index);
      range.setEnd(walker.currentNode, number.index + number[0].length);
      numbers += 1;
      if (range.getClientRects().length > 1) split.push(number[0]);
    }
  }
  const root = page.documentElement, overflow = root.scrollWidth - root.clientWidth;
  const drawn = [...page.images].filter(image => image.naturalWidth).length;
  document.getElementById("found").textContent = JSON.stringify({numbers, split, overflow, drawn});
}
</script><iframe onload="measure(this)" style="width:WIDTHpx;border:0" srcdoc="PAGE"></iframe>"""


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "r.html"
    result = aoecheck.verify(SMALL.replace(slot_seconds=1e-5), report=path)
    return result, path.read_text(encoding="utf-8")


def measured(page, width):
    write("frame.html", FRAME.replace("WIDTH", str(width)).replace("PAGE", html.escape(page)))
    flags = [*QUIET.split(), f"--user-data-dir={Path('profile').resolve()}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [BROWSER, *flags, "--dump-dom", Path("frame.html").resolve().as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    return json.loads(re.search(r'id="found">(.*?)</pre>', dom)[1])


def test_the_report_is_self_contained(reported):
    result, page = reported
    assert f"{result.value:.10g}" in page and "stormpy 2" in page and "unichain" in page
    assert "wur (τ = 4)" in page and "wur-best (τ = 1)" in page
    assert page.count('src="data:image/png') == 3 and not re.search(r'(src|href)="(?!data:)', page)


def test_the_banner_gives_each_methods_precision_and_place(reported):
    result, page = reported
    assert page.count("its own precision is") == 3 and "every answer" not in page
    storm = replace(result.methods["storm"], value=result.upper + 3e-7, precision=5e-6)
    silent = replace(result.methods["rvi"], value=None, agrees=None)
    inside = replace(result.methods["lp"], value=result.value)
    banner = _banner(replace(result, methods={"storm": storm, "lp": inside, "rvi": silent}))
    first, second, third = re.sub("</?span[^>]*>", "", banner).split("<li>")[1:]
    assert "3.0e-07 outside the bounds, and its own precision is 5.0e-06" in first
    assert "inside the bounds" in second and "no answer" in third


def test_a_users_text_stays_text_in_the_report():
    path = write("<script>x.prism", as_prism([[(1, [1])]]))
    report = aoecheck.verify(path, query="LRAmax=? [s<1]", report="r.html")
    assert "<script>" not in Path("r.html").read_text() and "[s&lt;1]" in report._repr_html_()


@pytest.mark.skipif(not BROWSER, reason="no Chromium or Chrome on the PATH")
@pytest.mark.parametrize("width", [390, 760])
def test_no_number_splits_and_nothing_overflows(reported, width):
    found = measured(reported[1], width)
    assert found["numbers"] > 50 and found["drawn"] == 3
    assert (found["split"], found["overflow"]) == ([], 0)


@pytest.mark.skipif(not BROWSER, reason="no Chromium or Chrome on the PATH")
def test_the_browser_sees_numbers_split_in_plain_tables(reported):
    squeezed = re.sub(
        "<style>.*</style>", "<style>td{overflow-wrap:anywhere}</style>", reported[1], flags=re.S
    )
    assert measured(squeezed, 390)["split"]


def test_a_verification_has_its_convergence_among_its_pictures(reported):
    result, _ = reported
    (line,) = result.plot(picture="convergence").axes[0].lines
    assert len(line.get_ydata()) == len(result.methods["rvi"].history) > 1
