import csv
import re
from pathlib import Path

import pytest

import aoecheck
from aoecheck.studies.paper.trends import Trends
from helpers import PAPER, SMALL, as_prism, scenario_of, write


def test_the_paper(cli):
    found = cli("paper", "-o", "out", "--cutoff", 2, "--max-age", 12, "--tau", 1, "--json")
    assert found["verdict"] == "verified"
    for number in range(1, 5):
        assert Path(f"out/figure{number}.png").read_bytes()[1:4] == b"PNG"
        assert b"/Type3" not in Path(f"out/figure{number}.pdf").read_bytes()
    rows = list(csv.DictReader(Path("out/figure1.csv").read_text().splitlines()))
    expected = aoecheck.solve(aoecheck.load(PAPER).replace(cutoff=2, max_age=12)).value
    assert [float(rows[2][name]) for name in ("optimal", "storm", "lp", "rvi")] == pytest.approx(
        [expected] * 4
    )
    assert (rows[2]["cutoff"], rows[2]["max_age"]) == ("2", "12")
    holds = {(c["claim"], c["reading"], c["max_age"]): c["holds"] for c in found["claims"]}
    for cap in (12, None):
        assert holds["The optimal policy has the lowest AoE", "wur", cap]
        assert not holds["Wait-Until-Ready has the highest AoE", "wur", cap]
    assert not holds["Theorem 1: ergodic visibility makes the MDP unichain", None, 10]


def test_claims_follow_the_numbers():
    rising = [{"optimal": 5.0 + n, "greedy": 4.0 + n, "wur": 3.0 + n} for n in range(10)]
    lower = [{name: value / 2 for name, value in row.items()} for row in rising]
    numbers = Trends({"figure1": rising, "figure2": lower, "figure3": rising}, 1e-6)
    assert not any(finding.holds for finding in numbers.under("wur"))


@pytest.mark.parametrize(
    "name", ["mostly-visible", "moderate", "asymmetric", "uncapped", "uncapped-orbit"]
)
def test_the_optimum_as_a_few_rules(name):
    found = aoecheck.explain(scenario_of(name))
    assert 2 <= len(found.rules) <= 21 and found.rules_value.value == pytest.approx(
        found.value, rel=1e-6
    )


def test_rules_that_lose_value_are_not_shown(monkeypatch):
    monkeypatch.setattr("aoecheck.studies.thresholds._read_off", lambda *_: [])
    assert aoecheck.explain(PAPER).rules is None


def test_a_baseline_as_rules():
    assert aoecheck.explain(PAPER, "wur").rules[0] == "23 visible, m23 held: request_23 if m23 >= 5"


def test_the_distribution_has_the_mean_and_the_quantiles():
    capped = aoecheck.explain(PAPER, plot="p.png", distribution_plot="d.png")
    assert sum(age * share for age, share in capped.distribution.items()) == pytest.approx(
        capped.value
    )
    weak = scenario_of("uncapped-weak")
    wide = aoecheck.explain(weak.replace(max_age=1500), "wur")
    assert (
        aoecheck.explain(weak, "wur").quantiles == wide.quantiles and wide.quantiles["0.999"] > 300
    )
    median = wide.quantiles["0.5"]
    assert (
        sum(s for a, s in wide.distribution.items() if a < median)
        < 0.5
        <= sum(s for a, s in wide.distribution.items() if a <= median)
    )


def test_only_the_policy_plot_stays_with_one_satellite():
    assert aoecheck.explain("examples/two-satellites.toml").quantiles["0.5"] == 6
    with pytest.raises(aoecheck.InputError, match="one satellite"):
        aoecheck.explain("examples/two-satellites.toml", plot="p.png")


def test_the_report_is_self_contained():
    report = aoecheck.verify(SMALL, report="r.html")
    page = Path("r.html").read_text()
    assert f"{report.value:.10g}" in page and "stormpy 2" in page and "unichain" in page
    assert page.count('src="data:image/png') == 3 and not re.search(r'(src|href)="(?!data:)', page)


def test_a_users_text_stays_text_in_the_report():
    path = write("<script>x.prism", as_prism([[(1, [1])]]))
    report = aoecheck.verify(path, query="LRAmax=? [s<1]", report="r.html")
    assert "<script>" not in Path("r.html").read_text() and "[s&lt;1]" in report._repr_html_()
