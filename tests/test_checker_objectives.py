"""The checker on each objective: its own rewards, its start, and false claims about them."""

from decimal import Decimal, localcontext
from fractions import Fraction

import pytest
from forging import at, checked, honest
from hypothesis import given, settings
from variants import each_rule, scenarios_under

import aoecheck
from aoecheck.models.repeater.sky import build_sky
from aoecheck.verification.checker import costs
from aoecheck.verification.checker.long_run_sky import long_run_shares
from aoecheck.verification.checker.positions import Positions
from aoecheck.verification.checker.rules import Rules
from helpers import SMALL, chain_gains, scenarios

WERNER = SMALL.replace(noise="werner", coherence_time=20, link_fidelity=[0.99, 0.97])
OBJECTIVES = ["aoe", "rate", "key-rate", "delivery-time"]


@pytest.mark.parametrize("age", [0, 1, 2, 3])
def test_irrational_rewards_are_enclosed_closely(age):
    with localcontext(prec=90):
        werner = (Decimal(-age) / 20).exp() * Decimal("2.96") * Decimal("2.88") / 9
        error = (1 - werner) / 2
        entropy = -(error * error.ln() + (1 - error) * (1 - error).ln()) / Decimal(2).ln()
        truths = {costs.key_fraction: 1 - 2 * entropy, costs.fidelity: (1 + 3 * werner) / 4}
    for worth, truth in truths.items():
        least, most = worth(WERNER, age)
        assert least <= Fraction(truth) <= most and most - least < Fraction(1, 2**150)


def test_a_key_fraction_that_is_clearly_zero_is_exactly_zero():
    assert costs.key_fraction(WERNER, 10) == (0, 0)
    record = honest(aoecheck.solve, WERNER.replace(coherence_time=1), objective="key-rate")
    assert (record["lower"], record["upper"]) == (0, 0)


def test_rewards_are_moved_against_the_claim():
    earning = costs.GOALS["key-rate"].cost
    assert earning.of_delivery(WERNER, 2) + (earning * -1).of_delivery(WERNER, 2) < 0


@settings(max_examples=40)
@given(scenarios())
def test_the_long_run_visibility(scenario):
    rules = Rules(scenario)
    patterns = list(build_sky(scenario).patterns)
    rows = [{then: Fraction(str(p)) for p, then in rules.sky(now)} for now in patterns]
    shares = long_run_shares(Positions(rules, [()], patterns))
    for pattern, share in zip(patterns, shares, strict=True):
        chain = [
            (int(now == pattern), [row.get(then, 0) for then in patterns])
            for now, row in zip(patterns, rows, strict=True)
        ]
        assert share == chain_gains(chain)[0]


@pytest.mark.parametrize("swaps", ["slotted", "instant"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("policy", [None, "greedy"])
def test_each_side_of_each_claim_can_fail(swaps, objective, policy):
    scenario = WERNER.replace(swaps=swaps)
    if policy:
        record = honest(aoecheck.evaluate, scenario, policy, objective=objective)
    else:
        record = honest(aoecheck.solve, scenario, objective=objective)
    assert checked(record | {"lower": record["upper"] * (1 + 1e-9)}).verdict == "refuted"
    assert checked(record | {"upper": record["lower"] * (1 - 1e-9)}).verdict == "refuted"
    for other in set(OBJECTIVES) - {objective}:
        assert checked(record | {"objective": other}).verdict == "refuted"
    if objective != "aoe":
        assert record["version"] == 2
        assert {len(row) for row in at(record, "witnesses", "bound", "bias")} == {1}


def test_one_layer_does_not_serve_a_policy_that_changes_with_the_aoe():
    record = honest(aoecheck.evaluate, SMALL, "greedy", objective="rate")
    at(record, "witnesses", "policies", 0, "policy", 3).append([5, {"wait": 1}])
    assert "still changes" in checked(record).problems[0]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_policy_that_changes_with_the_aoe(objective):
    def hesitant(state):
        if "swap" in state.actions:
            return "swap" if state.aoe > 3 else {"swap": 0.5, "wait": 0.5}
        return max(state.actions, key=len)

    honest(aoecheck.evaluate, WERNER, hesitant, objective=objective)


@pytest.mark.parametrize(("budget", "limit"), [("min_key_rate", 0.024), ("min_fidelity", 0.89)])
def test_a_werner_budget_is_checked(budget, limit):
    record = honest(aoecheck.solve, WERNER, **{budget: limit})
    assert record["claim"] == "optimum" and record["witnesses"]["prices"][budget] > 0
    for factor in (0.9999, 1.0001):
        assert checked(record | {"budgets": {budget: limit * factor}}).verdict == "refuted"


@each_rule
def test_an_infinite_value_passes_only_where_it_is_true(rules):
    @settings(max_examples=8)
    @given(scenarios_under(rules, most_cutoff=2, caps=(None,)))
    def check(scenario):
        for objective in ("aoe", "delivery-time"):
            record = honest(aoecheck.solve, scenario, objective=objective)
            endless = checked(record | {"lower": "inf", "upper": "inf"})
            assert (endless.verdict == "verified") == (record["lower"] == "inf")

    check()
