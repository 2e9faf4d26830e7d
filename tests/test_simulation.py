from pathlib import Path

import pytest

import aoecheck
from helpers import ALWAYS, PAPER, SKY, SMALL, scenario_of, write


def test_a_seed_fixes_the_run(cli):
    first, again, other = (
        cli("simulate", PAPER, "--policy", "wur", "--slots", 20000, "--seed", s, "--json")
        for s in (1, 1, 2)
    )
    assert first == again != other and first["lower"] < first["value"] < first["upper"]


def test_the_interval_covers_despite_correlation():
    sticky = [[0.95, 0.05], [0.05, 0.95]]
    scenario = SMALL.replace(visibility=[sticky, sticky], max_age=40)
    runs = [aoecheck.simulate(scenario, "wur", slots=30_000, seed=seed) for seed in range(150)]
    # 95% of 150 is 142.5, with a standard deviation of 2.7.
    assert 135 <= sum(run.lower <= run.model_value <= run.upper for run in runs) <= 149


@pytest.mark.parametrize("name", ["uncapped", "joint", "three-satellites"])
def test_playing_the_rules_gives_the_proved_value(name):
    run = aoecheck.simulate(scenario_of(name), slots=400_000, plot="run.svg")
    assert abs(run.value - run.model_value) < run.upper - run.lower < 0.05 * run.value
    assert not run.warnings and "<svg" in Path("run.svg").read_text()


def test_too_short_a_run_is_called_out():
    assert "too short" in aoecheck.simulate("examples/orbit.toml", slots=10_000).warnings[0]


def test_a_simulation_never_decides_the_verdict():
    report = aoecheck.verify(SMALL, simulate=True)
    assert report.verdict == "verified" and report.simulation.value == pytest.approx(
        report.value, rel=0.01
    )


@pytest.mark.parametrize("max_age", [None, 50])
def test_a_replay_by_hand(max_age):
    # A request in the one shared slot and a swap in the next deliver age 2, once per loop.
    slots = 10**12
    write("p.csv", f"station,start,end\n(window),0,{slots}\nA,0,1\nB,0,1\n")
    scenario = aoecheck.Scenario(1, 1, 2, max_age, [SKY, SKY], slot_seconds=1)
    run = aoecheck.simulate(scenario, "greedy", trace="p.csv", time_unit="s", plot="run.png")
    expected = (slots + 3) / 2 if max_age is None else 50 - 48 * 49 / 2 / slots
    assert run.value == pytest.approx(expected, rel=1e-14) and run.deliveries == 1 / slots


def test_a_trace_of_bits_and_one_that_does_not_fit():
    write("t.csv", "1,1\n0,0\n1,0\n0,0\n")
    assert (
        aoecheck.simulate(
            aoecheck.Scenario(1, 1, 1, None, [SKY, SKY]), "greedy", trace="t.csv"
        ).value
        == 3.5
    )
    with pytest.raises(aoecheck.InputError, match="visibility 10"):
        aoecheck.simulate(SMALL.replace(visibility=[ALWAYS, ALWAYS]), trace="t.csv")
