import math

import pytest

import aoecheck
from helpers import DATA, SMALL, write

WALK = """dtmc
module m
  x : [0..3] init 1;
  [] x>0 & x<3 -> 0.5 : (x'=x-1) + 0.5 : (x'=x+1);
  [] x=0 | x=3 -> true;
endmodule
rewards "steps" true : 1; endrewards
rewards "debt" true : -2; endrewards
"""


def values(*properties, source=None):
    return [r.value for r in aoecheck.query(source or write("w.pm", WALK), *properties).results]


def test_kinds_of_property():
    found = values(
        "P=? [F x=3]",
        "P>0.5 [F x=0]",
        'R{"steps"}=? [F x=3]',
        "S=? [x=0]",
        "filter(max, P=? [F x=3], x<3)",
        "filter(count, P>0.5 [F x=3])",
        'R{"debt"}=? [F x=0 | x=3]',
        'R{"debt"}=? [C<=3]',
    )
    assert found == pytest.approx([1 / 3, True, math.inf, 2 / 3, 2 / 3, 2, -4, -6])


def test_a_properties_file_in_prisms_style():
    write(
        "w.props",
        '// two of them\nconst int k = 2;\nlabel "won" = x=3;\n"soon": P=? [ F<=k "won" ]\nS=? [ '
        '"won" ]\n',
    )
    assert values("w.props") == pytest.approx([0.25, 1 / 3])


def test_negative_rewards_that_storm_cannot_total_are_refused():
    with pytest.raises(aoecheck.InputError, match="negative rewards"):
        values('R{"debt"}=? [C]')


def test_several_initial_states_are_each_reported():
    (result,) = aoecheck.query(DATA / "faults/two_initial.prism", "Pmax=? [F v=1]").results
    assert result.value is None and result.values == {"(v=0)": 0, "(v=1)": 1}


def test_a_scenario_answers_any_property():
    average, soon, both = values(
        'R{"aoe"}min=? [LRA]',
        'Pmax=? [F<=3 "below_cap"]',
        'multi(R{"aoe"}min=? [LRA], R{"attempts"}<=0.5 [LRA])',
        source=SMALL,
    )
    assert average == pytest.approx(aoecheck.solve(SMALL).value)
    assert soon == pytest.approx(0.7**2 * 0.5**2 * 0.8)
    assert both == pytest.approx(aoecheck.solve(SMALL, max_attempts=0.5).value, abs=1e-3)


@pytest.mark.parametrize(
    "text",
    ["P=? [F", 'Pmax=? [F "nowhere"]', "Pmax=? [F y=1]", 'R{"none"}min=? [LRA]', "P=? [F aoe=2]"],
)
def test_a_bad_property_is_bad_input(text):
    with pytest.raises(aoecheck.InputError):
        values(text, source=SMALL)
