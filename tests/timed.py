"""Scenarios with schedules: known cases and random ones."""

import json

from hypothesis import strategies as st
from variants import RULES

from aoecheck import Scenario
from helpers import DATA

KNOWN = {case["id"]: case for case in json.loads((DATA / "schedules.json").read_text())}
PASS = Scenario(**KNOWN["pass"]["scenario"])
HANDOVER = Scenario(**KNOWN["handover"]["scenario"])
MICIUS = Scenario(p_swap=0.8, cutoff=5, schedule=DATA / "sky" / "micius-schedule.csv")


@st.composite
def timed_scenarios(draw, caps=(None, None, 1, 3, 9, 40)):
    links = draw(st.sampled_from([2, 2, 2, 3]))
    rules = draw(st.sampled_from(list(RULES.values())))
    entries = st.lists(st.sampled_from([1, 0.5, 0.1, 0]), min_size=links, max_size=links)
    row = st.tuples(
        st.sampled_from([3, 1, 2, 7]),
        st.one_of(entries, entries, st.just([0] * links)),
        st.sampled_from([None, None, "A", "B"]),
    )
    rows = draw(st.lists(row, min_size=1, max_size=4))
    return Scenario(
        p_link=draw(st.sampled_from([0.6, 1, 0.05])),
        p_swap=draw(st.sampled_from([0.7, 1])),
        cutoff=draw(st.integers(0 if rules else 1, 3 if links == 2 else 2)),
        max_age=draw(st.sampled_from(caps)),
        schedule=[[slots, *chances, name] for slots, chances, name in rows],
        **rules,
    )
