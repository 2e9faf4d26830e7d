"""Shared cases, random models, and a brute-force judge that shares no code with the product."""

import itertools
import json
from fractions import Fraction
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import strategies as st

from aoecheck import ArrayModel, Scenario

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES, DATA, SHARED = (
    ROOT / "examples",
    ROOT / "tests" / "data",
    ROOT.parent / "shared" / "cases",
)
PAPER = "examples/mostly-visible.toml"
CASES = {case["id"]: case for case in json.loads((DATA / "scenarios.json").read_text())}
SKY, ALWAYS = [[0.3, 0.7], [0.3, 0.7]], [[0, 1], [0, 1]]
SMALL = Scenario(p_link=0.5, p_swap=0.8, cutoff=2, max_age=8, visibility=[SKY, SKY])
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/cases is not here")


def scenario_of(name):
    return Scenario(**CASES[name]["scenario"])


def encloses(result, value, slack=0):
    """Exactly, unless `value` is itself only known to a relative `slack`."""
    return (
        result.lower - slack * abs(value) <= value <= result.upper + slack * abs(value)
        if slack
        else (Fraction(result.lower) <= value <= Fraction(result.upper))
    )


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


chances = st.sampled_from([0, 0.1, 0.25, 0.5, 0.7, 0.9, 1, 1])
inner_chances = st.sampled_from([0.1, 0.25, 0.5, 0.7, 0.9])


@st.composite
def distributions(draw, size):
    """Tenths, most of them 0."""
    cuts = sorted(
        draw(st.lists(st.sampled_from([0, 1, 3, 5, 10]), min_size=size - 1, max_size=size - 1))
    )
    return draw(st.permutations([(b - a) / 10 for a, b in itertools.pairwise([0, *cuts, 10])]))


@st.composite
def scenarios(draw, links=2, caps=(1, 2, 3, 5, 7), chance=chances, most_cutoff=3):
    if links == 2 and draw(st.booleans()) and chance is chances:
        sky = {"joint_visibility": [draw(distributions(4)) for _ in range(4)]}
    else:
        rows = [[draw(chance) for _ in range(2)] for _ in range(links)]
        sky = {"visibility": [[[round(1 - p, 2), p] for p in pair] for pair in rows]}
    return Scenario(
        p_link=[draw(chance) for _ in range(links)],
        p_swap=[draw(chance) for _ in range(links - 1)],
        cutoff=draw(st.integers(1, most_cutoff)),
        max_age=draw(st.sampled_from(caps)),
        **sky,
    )


@st.composite
def tiny_mdps(draw, most_states=5):
    """By state, its actions as (cost, distribution)."""
    size = draw(st.integers(1, most_states))
    action = st.tuples(st.integers(-4, 4), distributions(size))
    return [draw(st.lists(action, min_size=1, max_size=3)) for _ in range(size)]


def as_arrays(mdp, **options):
    rows = [(s, a, *action) for s, actions in enumerate(mdp) for a, action in enumerate(actions)]
    states, actions, rewards, moves = zip(*rows, strict=True)
    return ArrayModel.from_quantecon(rewards, moves, states, actions, **options)


def as_prism(mdp, second=None):
    lines, rewards = ["mdp", "module m", f"s : [0..{len(mdp)}] init 0;"], []
    for state, actions in enumerate(mdp):
        for number, (cost, moves) in enumerate(actions):
            updates = " + ".join(f"{p} : (s'={t})" for t, p in enumerate(moves) if p)
            lines.append(f"[a{number}] s={state} -> {updates};")
            rewards.append(f"[a{number}] s={state} : {cost};")
    other = ['rewards "d"', second, "endrewards"] if second else []
    return "\n".join([*lines, "endmodule", 'rewards "c"', *rewards, "endrewards", *other])


def solve_linear(rows):
    """Gauss-Jordan elimination on rows of fractions, each ending with its right side."""
    for i in range(len(rows)):
        pivot = next(r for r in range(i, len(rows)) if rows[r][i])
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [value / rows[i][i] for value in rows[i]]
        rows = [
            row
            if r == i or not row[i]
            else [a - row[i] * b for a, b in zip(row, rows[i], strict=True)]
            for r, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def recurrent_classes(chain):
    edges = [(s, t) for s, (_, moves) in enumerate(chain) for t, p in enumerate(moves) if p]
    return [sorted(found) for found in nx.attracting_components(nx.DiGraph(edges))]


def chain_gains(chain):
    """The exact long-run average from each state."""
    moves = [[Fraction(str(p)) for p in row] for _, row in chain]
    size = len(chain)
    equations = [[int(s == t) - moves[s][t] for t in range(size)] + [0] for s in range(size)]
    for states in recurrent_classes(chain):
        balance = [[moves[s][t] - (s == t) for s in states] + [0] for t in states[1:]]
        shares = solve_linear([[Fraction(1)] * (len(states) + 1), *balance])
        gain = sum(share * chain[s][0] for share, s in zip(shares, states, strict=True))
        for s in states:
            equations[s] = [Fraction(s == t) for t in range(size)] + [gain]
    return solve_linear(equations)


def brute_force(mdp, best=min):
    """By state, the best average over every deterministic policy."""
    return [best(gains) for gains in zip(*map(chain_gains, itertools.product(*mdp)), strict=True)]
