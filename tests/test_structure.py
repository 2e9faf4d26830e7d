import itertools

import pytest
from hypothesis import given, settings

import aoecheck
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.kernel import build_kernel
from aoecheck.verification import structure
from helpers import ALWAYS, PAPER, SMALL, as_arrays, recurrent_classes, tiny_mdps

NEVER_HIDDEN_TWICE = [[[0, 1], [0.5, 0.5]]] * 2


def test_the_papers_witness(cli):
    found = cli("structure", PAPER, "--json")
    assert found["unichain"] is True and found["confirmed_by_networkx"]
    assert found["witness"] == {"v12": 0, "v23": 0, "m12": -1, "m23": -1, "aoe": 30}


def test_theorem_1_fails_where_links_cannot_stay_hidden():
    scenario = aoecheck.Scenario(1, 1, 3, 10, NEVER_HIDDEN_TWICE)
    found = aoecheck.structure(scenario, policy_out="p.csv")
    assert (
        found.unichain is False and found.confirmed_by_networkx and len(found.recurrent_classes) > 1
    )
    assert (
        aoecheck.evaluate(scenario, "p.csv").verdict
        == aoecheck.verify(scenario).verdict
        == "verified"
    )


def test_the_same_sky_with_uncertain_links_is_unichain():
    found = aoecheck.structure(aoecheck.Scenario(0.5, 0.8, 3, 10, NEVER_HIDDEN_TWICE))
    assert found.unichain is True and found.witness and found.confirmed_by_networkx


@pytest.mark.parametrize(("sky", "periods"), [(ALWAYS, (1, 2)), ([[0, 1], [1, 0]], (2, 2))])
def test_periods(sky, periods):
    found = aoecheck.structure(aoecheck.Scenario(1, 1, 3, 10, [sky, sky]))
    assert (found.period, found.optimal_period) == periods


@settings(max_examples=150)
@given(tiny_mdps())
def test_against_brute_force(mdp):
    truth = all(len(recurrent_classes(chain)) == 1 for chain in itertools.product(*mdp))
    found = aoecheck.structure(as_arrays(mdp))
    assert found.unichain is truth
    assert truth or found.confirmed_by_networkx


# Each state goes to either of the other two: any two cycles meet, but no state is on all of them.
TRIANGLE = [
    [(0, [int(t == other) for t in range(3)]) for other in range(3) if other != s] for s in range(3)
]


def test_unichain_with_no_single_witness():
    found = aoecheck.structure(as_arrays(TRIANGLE))
    assert found.unichain is True and found.witness is None


def test_out_of_time_is_undecided(monkeypatch):
    monkeypatch.setattr(structure, "_SEARCH_SECONDS", -1)
    assert aoecheck.structure(as_arrays(TRIANGLE)).to_dict()["unichain"] is None


def test_networkx_rejects_a_wrong_witness(monkeypatch):
    assert not structure.is_unavoidable(flatten(build_kernel(SMALL), 8).mdp, 0)
    monkeypatch.setattr(structure, "_decide", lambda parts: (True, [0], None))
    assert aoecheck.structure(SMALL).unichain is None
