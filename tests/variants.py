"""Random scenarios under each combination of the keys that choose the rules."""

import pytest
from hypothesis import strategies as st

from helpers import chances, scenarios

RULES = {
    "slotted": {},
    "instant": {"swaps": "instant"},
    "instant-max": {"swaps": "instant", "swap_age": "max"},
    "instant-always": {"swaps": "instant", "requests": "always"},
    "inesta": {"swaps": "instant", "swap_age": "max", "requests": "always"},
}
INESTA = RULES["inesta"]
each_rule = pytest.mark.parametrize("rules", RULES.values(), ids=RULES)


@st.composite
def scenarios_under(draw, rules, links=2, most_cutoff=3, caps=(1, 3, 5), chance=chances):
    scenario = draw(scenarios(links, caps, chance, most_cutoff))
    cutoff = draw(st.integers(0 if rules else 1, most_cutoff))
    return scenario.replace(cutoff=cutoff, **rules)
