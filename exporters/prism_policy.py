"""A policy as a PRISM module, which leaves exactly one action enabled in each state."""

import itertools
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from aoecheck.exporters.prism_text import Vocabulary, all_of, literal, module, negation
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import Action, held_spans, span_name, variable_names
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import reachable
from aoecheck.support.rationals import Array


def controller(policy: PolicyTable, top: int) -> list[str]:
    words = Vocabulary(policy.kernel.scenario.links)
    return _rule(policy.baseline, words) if policy.baseline else _table(policy, top, words)


def tail_lines(kernel: Kernel, positions: Array, wait: Array) -> list[str]:
    """Items of the "aoe" reward that charge the stopped counter for the AoE beyond it."""
    lines = ["// At MAX_AGE: the expected slots still to pass before a delivery, less one."]
    for condition, slots in zip(_conditions(kernel, positions), wait.tolist(), strict=True):
        lines.append(f"aoe=MAX_AGE & {condition} : {max(slots - 1, 0.0):.12f};")
    return lines


def _conditions(kernel: Kernel, positions: Array) -> list[str]:
    names = variable_names(kernel.scenario.links)[:-1]
    return [
        all_of(f"{name}={value}" for name, value in zip(names, values, strict=True))
        for values in kernel.valuations(positions).tolist()
    ]


def _rule(baseline: Baseline, words: Vocabulary) -> list[str]:
    spans, repeaters = held_spans(words.links), range(1, words.links)
    lines = [f"// The policy {baseline.name}: swap wherever possible, and request what is wanted."]
    if baseline.name != "greedy":
        lines.append(f"const int TAU = {baseline.tau}; // a pair up to this age is kept")
    for link, name in enumerate(words.link_names):
        against = [
            f"m{span_name(*span)}>0 & ready_{node + 1}"
            for node in repeaters
            for span in words.spans_blocking(link, [node])
        ]
        for left, right in spans if baseline.name != "greedy" else ():
            if left <= link < right or baseline.name == "wur-idle":
                against.append(f"m{span_name(left, right)}>0 & m{span_name(left, right)}<=TAU")
        lines.append(f"formula wanted_{name} = {all_of([f'v{name}=1', *map(negation, against)])};")

    def guard(action: Action) -> str:
        swaps = ("!" * (node not in action.swaps) + f"ready_{node + 1}" for node in repeaters)
        links = enumerate(words.link_names)
        requests = ("!" * (link not in action.requests) + f"wanted_{name}" for link, name in links)
        return all_of([*swaps, *requests])

    return lines + module("policy", [], ((a, guard(a), "true") for a in words.actions), words)


def _table(policy: PolicyTable, top: int, words: Vocabulary) -> list[str]:
    """A chain cannot draw its action, so a lottery reads a number drawn in the slot before."""
    sums = (itertools.accumulate(p for _, p in lottery) for lottery in policy.lotteries.values())
    cuts = sorted({Fraction(0), Fraction(1), *itertools.chain(*sums)})
    declarations, update = [], "true"
    lines = ["// The policy, as a table over the states that it reaches."]
    if len(cuts) > 2:
        declarations = [f"draw : [0..{len(cuts) - 2}] init 0; // drawn anew in each slot"]
        steps = enumerate(itertools.pairwise(cuts))
        update = " + ".join(f"{literal(high - low)} : (draw'={i})" for i, (low, high) in steps)
    commands = [(action, guard, update) for action, guard in _decisions(policy, top, cuts)]
    unused = set(words.actions) - {action for action, _, _ in commands}
    commands += [(action, "false", "true") for action in sorted(unused)]
    return lines + module("policy", declarations, commands, words)


def _decisions(policy: PolicyTable, top: int, cuts: list[Fraction]) -> Iterator[tuple[Action, str]]:
    kernel = policy.kernel
    reached = np.logical_or.reduce(reachable(kernel, top, policy))
    conditions = _conditions(kernel, np.arange(kernel.positions))
    for condition, (place, starts) in zip(conditions, policy.changes().items(), strict=True):
        for layer, end in itertools.zip_longest(starts, starts[1:]) if reached[place] else ():
            ages = [f"aoe>={policy.first_aoe + layer}"] * (layer > 0)
            ages += [] if end is None else [f"aoe<{policy.first_aoe + end}"]
            low = Fraction(0)
            for option, chance in policy.lottery(layer, *place):
                draws = [f"draw>={cuts.index(low)} & draw<{cuts.index(low + chance)}"]
                yield (
                    kernel.action(option, place[0]),
                    all_of([condition, *ages, *draws * (chance < 1)]),
                )
                low += chance
