"""Other groups' numbers, and those of a separate implementation of the rule variants."""

import json
import os

import pytest

import aoecheck
from helpers import DATA, encloses

PUBLISHED = json.loads((DATA / "published.json").read_text(encoding="utf-8"))
INESTA = PUBLISHED["inesta"]
RULES = {case["id"]: case for case in json.loads((DATA / "rules.json").read_text())}
OPTIMA = [(name, objective) for name, case in RULES.items() for objective in case["optimal"]]
POLICIES = {"swap_asap": "greedy", "nested": "examples/inesta_nested.py:nested"}
TIME = {"objective": "delivery-time"}
# The rest take minutes together, and run with AOECHECK_ALL_CASES=1.
QUICK = {
    ("instant-joint", "key-rate"),
    ("paper-rules", "delivery-time"),
    ("instant-always", "delivery-time"),
    ("instant-max", "rate"),
    ("instant-cutoff-0", "aoe"),
}


def chain(case):
    visibility = [1] * (case["nodes"] - 1)
    keys = {key: case[key] for key in ("p_link", "p_swap", "cutoff")}
    return aoecheck.Scenario(visibility=visibility, **keys, **INESTA["scenario"])


def proved(result):
    assert result.verdict == "verified"
    return result.value


@pytest.mark.parametrize(("name", "objective"), OPTIMA)
def test_each_optimum_of_the_rule_variants_is_proved(name, objective):
    result = aoecheck.solve(aoecheck.Scenario(**RULES[name]["scenario"]), objective=objective)
    assert encloses(result, RULES[name]["optimal"][objective], 1e-8)
    assert proved(result) == pytest.approx(RULES[name]["optimal"][objective], rel=1e-8)


@pytest.mark.parametrize(("name", "objective"), OPTIMA)
def test_all_three_methods_agree_on_the_rule_variants(name, objective):
    if (name, objective) not in QUICK and not os.environ.get("AOECHECK_ALL_CASES"):
        pytest.skip("slow; set AOECHECK_ALL_CASES=1")
    scenario = aoecheck.Scenario(**RULES[name]["scenario"])
    report = aoecheck.verify(scenario, objective=objective, timeout=300)
    assert report.verdict == "verified", report.problems
    assert all(check.passed for check in report.checks), report.checks
    for method in report.methods.values():
        assert method.agrees
        assert method.value == pytest.approx(RULES[name]["optimal"][objective], rel=1e-5)


@pytest.mark.parametrize("case", INESTA["delivery_times"], ids=lambda case: str([*case.values()]))
def test_the_delivery_times_of_inesta_and_others(case):
    if "optimal" in case:
        assert proved(aoecheck.solve(chain(case), **TIME)) == pytest.approx(case["optimal"], 1e-6)
    for key in POLICIES.keys() & case.keys():
        result = aoecheck.evaluate(chain(case), POLICIES[key], losses=0, **TIME)
        assert proved(result) == pytest.approx(case[key], rel=1e-6)


def test_the_gains_of_inesta_and_others():
    assert len(INESTA["gains"]) == 70
    for case in INESTA["gains"]:
        result = aoecheck.evaluate(chain(case), "greedy", losses=0, **TIME)
        gain = 100 * (proved(result) / result.optimal.value - 1)
        assert gain == pytest.approx(case["gain_percent"], abs=1e-5), case


def test_the_tutorial_of_li_and_others():
    li = PUBLISHED["li"]
    result = aoecheck.evaluate(aoecheck.Scenario(**li["scenario"]), "greedy", losses=0, **TIME)
    assert proved(result) == pytest.approx(li["delivery_time"], rel=1e-4)
    assert result.metrics.mean_fidelity == pytest.approx(li["mean_fidelity"], rel=1e-4)
