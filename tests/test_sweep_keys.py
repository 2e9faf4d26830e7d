"""What a sweep can vary and record, and what it warns of."""

import csv
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import aoecheck
from aoecheck.studies.sweeps.ranges import parse_values
from helpers import DATA, PAPER, SKY, SMALL, write

WERNER = SMALL.replace(noise="werner", coherence_time=30, slot_seconds=0.01)


def sweep(scenario, vary, output=None, **options):
    return aoecheck.sweep(scenario, vary, output, workers=1, **options)


def column(result, name):
    return [row[name] for row in result.rows]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("1e-5:1e-2:10", "log:1e-5:1e-2:10"),
        ("0:1:11", "lin:0:1:11"),
        ("0.1:0.1:1", "0.1:1:0.1"),
        ("1:2:9", "1:9:2"),
        ("0.9:0.1:5", "lin:0.9:0.1:5"),
        ("0.1:0.3:0.5", "smaller step"),
        ("log:0:1:5", "cannot reach 0"),
        ("log:1:2", "log:START:END:POINTS"),
        ("log:1:2:0.5", "whole number"),
        ("log:1:2:1e9", "limit"),
    ],
)
def test_a_range_in_another_dialect_is_refused_with_what_was_meant(text, remedy):
    with pytest.raises(aoecheck.InputError) as refusal:
        parse_values(text, "here")
    assert remedy in str(refusal.value)


def test_ranges_by_their_number_of_points():
    assert parse_values("log:1e-5:1e-2:4", "").items == [1e-5, 1e-4, 1e-3, 1e-2]
    assert parse_values("log:1e-5:1e-2:10", "").items == pytest.approx(np.logspace(-5, -2, 10))
    assert parse_values("lin:0:1:6", "").items == [0, 0.2, 0.4, 0.6, 0.8, 1]
    whole = sweep(SMALL, {"cutoff": "log:1:3:6"})
    assert column(whole, "cutoff") == [1, 2, 3] and "only 3 of the 6" in whole.warnings[0]


def test_a_step_that_misses_the_end_is_said():
    assert "shorter last step from 91 to 100" in parse_values("1:100:10", "").warning
    assert parse_values("0:100:10", "").warning is None


@pytest.mark.parametrize(
    ("key", "value", "changes", "options"),
    [
        ("p_link[1]", "0.2", {"p_link": [0.2, 0.5]}, {}),
        ("p_link[2]", "1/3", {"p_link": [0.5, "1/3"]}, {}),
        ("visibility", "0.4", {"visibility": 0.4}, {}),
        (
            "visibility[2]",
            "[[0.9,0.1],[0.2,0.8]]",
            {"visibility": [SKY, [[0.9, 0.1], [0.2, 0.8]]]},
            {},
        ),
        ("swaps", "instant", {"swaps": "instant"}, {}),
        ("max-attempts", "0.4", {}, {"max_attempts": 0.4}),
        ("max_violation:7", "0.9", {}, {"max_violation": (7, 0.9)}),
        ("max_violation", "7:0.9", {}, {"max_violation": (7, 0.9)}),
    ],
)
def test_each_kind_of_key_is_solved_and_resumed(key, value, changes, options):
    expected = aoecheck.solve(SMALL.replace(**changes), **options).value
    found = sweep(SMALL, {key: value}, "s.csv")
    assert column(found, "optimal") == [pytest.approx(expected)]
    again = sweep(SMALL, {key: value}, "s.csv")
    assert again.resumed == 1 and again.rows == found.rows


def test_one_visibility_keeps_the_length_of_the_chain():
    chain = SMALL.replace(visibility=[1, 1, 1])
    expected = aoecheck.solve(chain.replace(visibility=[0.8, 0.8, 0.8])).value
    assert column(sweep(chain, {"visibility": [0.8]}), "optimal") == [pytest.approx(expected)]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--vary", "p_link[0]=0.1"], "count from 1 to 2"),
        (["--vary", "p_link[3]=0.1"], "count from 1 to 2"),
        (["--vary", "cutoff=1,2", "--set", "cutoff=3"], "Keep one"),
        (["--vary", "min_rate=0.1", "--objective", "delivery-time"], "long-run averages"),
        (["--vary", "cutoff[1]=2"], "every link"),
        (["--vary", "max_violation=0.1,0.2"], "max_violation:20"),
        (["--vary", "min_key_rate=0.1"], "noise=werner"),
        (["--vary", "cutoff=2", "--objective", "key-rate"], "noise=werner"),
        (["--vary", "min_rate=0.1", "--min-rate", "0.1"], "Keep one"),
    ],
)
def test_a_key_with_no_meaning_is_refused_at_once(cli, flags, words):
    assert words in cli("sweep", PAPER, *flags, status=2).stderr


def test_tau_is_varied_shown_and_tuned():
    found = sweep(SMALL, {"tau": "0:2"}, "s.csv")
    expected = [aoecheck.evaluate(SMALL, "wur", tau=tau).value for tau in range(3)]
    assert column(found, "wur") == pytest.approx(expected)
    assert column(found, "wur-best") == pytest.approx([min(expected)] * 3)
    assert set(column(found, "best_tau")) == {expected.index(min(expected))}
    assert sweep(SMALL, {"tau": "0:2"}, "s.csv").rows == found.rows
    assert "wur (τ = 1)" in repr(sweep(SMALL, {"cutoff": [2]}, tau=1))


@pytest.mark.parametrize("objective", ["aoe", "rate", "key-rate"])
def test_any_objective_with_its_metrics(objective):
    expected = aoecheck.solve(WERNER, objective=objective)
    (row,) = sweep(WERNER, {"cutoff": [2]}, objective=objective).rows
    metrics = expected.metrics
    assert [row[name] for name in ("optimal", "rate", "fidelity", "key_rate")] == pytest.approx(
        [expected.value, metrics.deliveries, metrics.mean_fidelity, metrics.key_rate]
    )
    assert row["key_rate_per_second"] == pytest.approx(100 * row["key_rate"])
    ranking = [row["optimal"], row["wur-best"], row["wur"]]
    assert ranking == pytest.approx(sorted(ranking, reverse=objective != "aoe"))


def test_the_delivery_time_is_swept_but_has_no_frontier():
    (row,) = sweep(SMALL, {"cutoff": [2]}, objective="delivery-time").rows
    assert row["optimal"] == pytest.approx(aoecheck.solve(SMALL, objective="delivery-time").value)
    assert 2 < row["optimal"] < row["wur"] and 0 < row["rate"] < 1
    with pytest.raises(aoecheck.InputError, match="long-run averages"):
        aoecheck.frontier(SMALL, objective="delivery-time")


def test_a_budget_out_of_reach_is_an_answer_and_no_failure():
    found = sweep(SMALL, {"min_rate": [0.01, 0.9]}, "s.csv")
    assert column(found, "status") == ["verified", "infeasible"] and found.failed == 0
    assert sweep(SMALL, {"min_rate": [0.01, 0.9]}, "s.csv").resumed == 2
    for other in ({"objective": "rate"}, {"max_attempts": 1}):
        with pytest.raises(aoecheck.InputError, match="other settings"):
            sweep(SMALL, {"min_rate": [0.01, 0.9]}, "s.csv", **other)


def test_the_cap_is_warned_of_also_when_resumed(cli):
    for _ in range(2):
        shown = cli("sweep", PAPER, "--vary", "p_link=1e-5", "-o", "s.csv")
        assert "The cap matters at 1 of 1" in shown.stderr and "max_age=none" in shown.stderr
    assert not sweep(SMALL.replace(max_age=300), {"p_link": [0.9]}).warnings
    assert not sweep(SMALL, {"p_link": [1e-5]}, objective="rate").warnings


def test_a_cap_that_flatters_only_a_baseline():
    lasting = SMALL.replace(cutoff=12, p_link=0.1, p_swap=1, visibility=1, max_age=150)
    assert "matters to a baseline" in sweep(lasting, {"tau": [1]}).warnings[0]


def test_version_1_resumes_unchanged_and_grows():
    released = DATA / "released" / "v1"
    shutil.copy(released / "sweep.csv", "s.csv")
    old = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    with pytest.raises(aoecheck.InputError, match="other settings"):
        sweep(released / "scenario.toml", {"p_link": [0.25, 0.5]}, "s.csv", objective="rate")
    for resumed in (2, 3):
        found = sweep(released / "scenario.toml", {"p_link": [0.25, 0.5, 0.75]}, "s.csv")
        assert found.resumed == resumed
        assert column(found, "wur")[:2] == [float(row["wur"]) for row in old]
        assert [rate is None for rate in column(found, "rate")] == [True, True, False]
        assert any("older file" in warning for warning in found.warnings)


def test_version_2_resumes_as_released_and_from_a_spreadsheet():
    text = (DATA / "released" / "v2" / "sweep.csv").read_text()
    grid = {"p_link[1]": "log:0.01:1:3", "tau": [1]}
    results = []
    for saved in (text, "\ufeffMy sweep\r\n" + text.replace(",", ";").replace(".", ",")):
        results.append(sweep(WERNER, grid, write("s.csv", saved), objective="key-rate"))
        assert results[-1].resumed == 3
    assert results[0].rows == results[1].rows
    fresh = sweep(WERNER, grid, objective="key-rate")
    assert column(results[0], "optimal") == pytest.approx(column(fresh, "optimal"))


def test_rows_go_to_pandas_which_is_not_needed(monkeypatch):
    found = sweep(SMALL, {"p_link": [0.2, 0.4]})
    frame = found.to_pandas()
    assert list(frame["optimal"]) == column(found, "optimal") and frame["key_rate"].dtype == float
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(aoecheck.InputError, match="pip install pandas"):
        found.to_pandas()


def test_a_frontier_of_freshness_against_key():
    scenario = WERNER.replace(cutoff=4, max_age=12, coherence_time=25)
    found = aoecheck.frontier(scenario, budget="min-key-rate", points=3)
    values = column(found, "optimal")
    assert values == sorted(values) and values[0] == pytest.approx(aoecheck.solve(scenario).value)
    most = aoecheck.solve(scenario, objective="key-rate").value
    assert found.rows[-1]["limit"] == pytest.approx(most, rel=2e-3) and values[-1] > values[0]
    greedy = aoecheck.evaluate(scenario, "greedy", objective="key-rate").value
    assert found.baselines["greedy"]["use"] == pytest.approx(greedy)
    assert any("The cap of 12 matters" in warning for warning in found.warnings)


def test_schedules_are_swept_and_a_changed_one_is_not_resumed():
    write("a.csv", "slots,p_12,p_23\n6,1,1\n10,0,0\n")
    write("b.csv", "slots,p_12,p_23\n6,1,0.5\n30,0,0\n")
    base = SMALL.replace(schedule="a.csv", max_age=None)
    grid = {"schedule": "a.csv,b.csv", "p_link[1]": [0.9]}
    found = sweep(base, grid, "s.csv", plot="s.png")
    solved = [aoecheck.solve(base.replace(schedule=f"{n}.csv", p_link=[0.9, 0.5])) for n in "ab"]
    assert column(found, "optimal") == pytest.approx([each.value for each in solved])
    assert column(found, "rate") == pytest.approx([each.metrics.deliveries for each in solved])
    assert found.failed == 0 and sweep(base, grid, "s.csv").resumed == 2
    write("b.csv", "slots,p_12,p_23\n6,1,0.5\n31,0,0\n")
    with pytest.raises(aoecheck.InputError, match="other settings"):
        sweep(base, grid, "s.csv")


def test_a_varied_visibility_says_that_it_replaces_the_schedule():
    scheduled = SMALL.replace(schedule=write("a.csv", "slots,p_12,p_23\n6,1,0.5\n30,0,0\n"))
    for scenario, count in ((SMALL, 0), (scheduled, 1)):
        warnings = sweep(scenario, {"visibility": [0.5]}).warnings
        assert sum("the schedule's place" in warning for warning in warnings) == count


def test_a_varied_slot_length_only_relabels_and_says_so_once():
    for scenario in (SMALL, WERNER):
        warnings = sweep(scenario, {"slot_seconds": [1, 0.01]}, objective="rate").warnings
        assert sum("only relabels" in warning for warning in warnings) == 1
