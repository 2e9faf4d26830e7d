import re
from pathlib import Path

import pytest

import aoecheck
from helpers import ALWAYS, PAPER, SKY, SMALL, write


@pytest.fixture
def table():
    """The optimal policy with a row for each state, as version 1 has it."""
    aoecheck.solve(SMALL, policy_out="p.csv")
    lines = []
    for line in Path("p.csv").read_text().splitlines():
        if run := re.fullmatch(r"(.*,)(\d+)\.\.(\d+)(,.*)", line):
            lines += [f"{run[1]}{aoe}{run[4]}" for aoe in range(int(run[2]), int(run[3]) + 1)]
        else:
            lines.append(line)
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "changes",
    [{}, {"max_age": None}, {"max_age": 1}, {"visibility": [SKY, ALWAYS, SKY], "p_swap": 0.9}],
)
def test_a_policy_reads_back_with_its_value(changes):
    scenario = SMALL.replace(**changes)
    solved = aoecheck.solve(scenario, policy_out="p.csv")
    again = aoecheck.evaluate(scenario, "p.csv")
    assert again.value == pytest.approx(solved.value) and not any(
        "p.csv" in w for w in again.warnings
    )
    assert ("+," in Path("p.csv").read_text()) == (scenario.max_age is None)


def test_the_runs_of_a_capped_table_cover_each_state_once(table):
    assert len(table.splitlines()) == 1 + aoecheck.solve(SMALL).states


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(",", ";").replace("\n", "\r\n"),
        lambda text: "My policy\n\n" + text.upper().replace(",", "\t"),
        lambda text: re.sub(r"(?<![\w])(-?\d+);", r"\1,0;", text.replace(",", ";")),
        lambda text: "\n".join([text.splitlines()[0], *reversed(text.splitlines()[1:])]),
        lambda text: text.replace("-1", "0") + ",,,,,\n",
    ],
)
def test_tables_as_spreadsheets_save_them(table, resave):
    Path("saved.csv").write_text(resave(table), encoding="utf-16")
    assert aoecheck.evaluate(SMALL, "saved.csv").gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "0,0,-1,-1,8,wait",
            "0,0,-1,-1,8,swap",
            r"line \d+: the action 'swap' is not allowed.*aoe=8",
        ),
        ("0,0,-1,-1,8,wait", "0,0,-1,-1,8,request_12", "not allowed"),
        ("0,0,-1,-1,8,wait\n", "", r"no row for the state \(v12=0, v23=0, m12=-1, m23=-1, aoe=8\)"),
        ("0,0,-1,-1,8,wait", "0,0,9,-1,8,wait", "m12 is '9'"),
        ("1,1,-1,-1,8,", "1,1,-1,-1,8,wait\n1,1,-1,-1,8,", "sum to 2"),
        ("action", "choice", "no header row"),
    ],
)
def test_a_bad_table_is_named(table, old, new, message):
    with pytest.raises(aoecheck.InputError, match=message):
        aoecheck.evaluate(SMALL, write("bad.csv", table.replace(old, new)))


def test_a_misspelt_policy_gets_a_suggestion(cli):
    assert "Did you mean 'greedy'?" in cli("evaluate", PAPER, "--policy", "gredy", status=2).stderr


def test_tau_changes_wur():
    assert aoecheck.evaluate(SMALL, "wur", tau=0).value == aoecheck.evaluate(SMALL, "greedy").value
    assert aoecheck.evaluate(SMALL, "wur", tau=1).value != aoecheck.evaluate(SMALL, "greedy").value


def test_a_policy_carries_over_to_another_scenario():
    policy = aoecheck.solve(SMALL).policy
    result = aoecheck.evaluate(SMALL.replace(max_age=None, p_link=0.9), policy)
    assert result.gap > 0 and "ends at the AoE 8" in result.warnings[0]


def test_a_policy_that_never_delivers(table):
    write("idle.csv", re.sub(r",(swap|request\w+)\n", ",wait\n", table))
    capped = aoecheck.evaluate(SMALL, "idle.csv")
    assert (capped.value, capped.metrics.time_at_cap, capped.metrics.deliveries) == (8, 1, 0)
    free = aoecheck.evaluate(SMALL.replace(max_age=None), "idle.csv", certificate="c.json")
    assert free.infinite and "never delivers" in free.reason
    assert aoecheck.check("c.json").verdict == "verified"


@pytest.mark.parametrize("policy", ["wur", "optimal"])
def test_metrics_agree_with_storm(policy):
    scenario = SMALL.replace(coherence_time=10)
    metrics = aoecheck.evaluate(scenario, policy).metrics
    aoecheck.export(scenario, "chain.prism", policy=policy)
    asked = [
        'S=? ["at_cap"]',
        *(f'R{{"{n}"}}=? [S]' for n in ("attempts", "deliveries", "fidelity")),
    ]
    cap, attempts, rate, fidelity = (r.value for r in aoecheck.query("chain.prism", asked).results)
    ours = (metrics.time_at_cap, metrics.attempts, metrics.deliveries, metrics.mean_fidelity)
    assert ours == pytest.approx((cap, attempts, rate, fidelity / rate), rel=1e-7)
