"""Random scenarios under each combination of the keys that choose the rules."""

from collections import namedtuple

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
Outcome = namedtuple("Outcome", "chance memory delivered attempts")


def outcomes_of(rules, memory, action):
    """Every way in which a slot can go, by the checker's `Rules`."""
    return [
        Outcome(chance * luck, after, delivered, len(attempted))
        for chance, held, delivered, attempted in rules.branches(memory, action)
        for luck, after in rules.linkings(held, attempted)
    ]


@st.composite
def scenarios_under(draw, rules, links=2, most_cutoff=3, caps=(1, 3, 5), chance=chances):
    scenario = draw(scenarios(links, caps, chance, most_cutoff))
    cutoff = draw(st.integers(0 if rules else 1, most_cutoff))
    return scenario.replace(cutoff=cutoff, **rules)
