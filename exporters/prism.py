"""The scenario in the PRISM language, written from the rules and never from our matrices."""

import itertools
from collections.abc import Iterator, Sequence

from aoecheck.exporters.prism_text import Vocabulary, all_of, literal, module, negation
from aoecheck.models.repeater.naming import Action, held_spans, span_name
from aoecheck.models.repeater.scenario import Scenario


def prism_model(
    scenario: Scenario,
    top: int,
    notes: Sequence[str] = (),
    controller: Sequence[str] = (),
    extra_aoe: Sequence[str] = (),
    violation_age: int | None = None,
) -> str:
    """The MDP with its counter stopped at `top`, or with a `controller` module, a Markov chain.
    `extra_aoe` are further lines for the "aoe" reward."""
    words = Vocabulary(scenario.links)
    parts = [
        ["dtmc" if controller else "mdp"],
        [f"// {line}".rstrip() for line in (*_INTRODUCTION, *notes)],
        _constants(scenario, top, words),
        _formulas(words),
        *_sky_modules(scenario, words),
        *(_node_module(node, words) for node in range(scenario.links)),
        _counter_module(words),
        *([controller] if controller else []),
        _labels(words),
        *_rewards(scenario, words, extra_aoe, violation_age),
    ]
    return "\n\n".join("\n".join(part) for part in parts) + "\n"


_INTRODUCTION = (
    "A satellite quantum repeater, written by aoecheck. One step is one slot.",
    "Nodes count from 1. v12 is 1 while the link from node 1 to node 2 is visible; m12 is the",
    "age of the pair that they share, or -1; aoe is the Age of Entanglement from end to end.",
    "Every module takes part in every action, so a new module needs a command for each.",
)


def prism_properties(is_chain: bool) -> str:
    least, most = ("", "") if is_chain else ("min", "max")
    lines = [
        "// The average AoE. PRISM computes long-run averages for chains only; Storm for MDPs too.",
        f'R{{"aoe"}}{least}=? [ S ];',
        "// Deliveries per slot.",
        f'R{{"deliveries"}}{most}=? [ S ];',
        "// The chance that the AoE falls below its cap within ten slots.",
        f'P{most}=? [ F<=10 "below_cap" ];',
        "// The links requested until it does.",
        f'R{{"attempts"}}{least}=? [ F "below_cap" ];',
    ]
    return "\n".join(lines) + "\n"


def _constants(scenario: Scenario, top: int, words: Vocabulary) -> list[str]:
    lines = [
        f"const int CUTOFF = {scenario.cutoff}; // the oldest age at which a pair is still held",
        f"const int MAX_AGE = {top}; // the AoE counter stops here",
        "// The chances that a request and a swap succeed.",
    ]
    values = dict(zip(map(words.p_link, range(words.links)), scenario.p_link, strict=True))
    values |= zip(map(words.p_swap, range(1, words.links)), scenario.p_swap, strict=True)
    lines += [f"const double {name} = {literal(value)};" for name, value in values.items()]
    if scenario.visibility is not None:
        lines.append("// The chances that a hidden link appears, and that a visible one vanishes.")
        for name, chain in zip(words.link_names, scenario.visibility, strict=True):
            lines.append(f"const double APPEAR_{name} = {literal(chain[0][1])};")
            lines.append(f"const double VANISH_{name} = {literal(chain[1][0])};")
    else:
        lines.append("// SKY_a_b: the chance of going from the visibility pattern a to b.")
        for source, row in zip(words.patterns, scenario.joint_visibility or (), strict=True):
            for target, chance in zip(words.patterns, row, strict=True):
                lines.append(f"const double SKY_{source}_{target} = {literal(chance)};")
    if scenario.coherence_time is not None:
        lines.append(f"const double COHERENCE_TIME = {literal(scenario.coherence_time)};")
    return lines


def _formulas(words: Vocabulary) -> list[str]:
    lines = ["// A pair grows one slot older, and is lost past the cutoff."]
    for name in itertools.starmap(span_name, held_spans(words.links)):
        lines.append(f"formula older_{name} = (m{name}>0 & m{name}<CUTOFF) ? m{name}+1 : -1;")
    lines.append("// A repeater can swap when both of its qubits are occupied.")
    for node in range(1, words.links):
        sides = ([span for span in held_spans(words.links) if span[end] == node] for end in (1, 0))
        occupied = all_of(words.any_held(side) for side in sides)
        lines.append(f"formula ready_{node + 1} = {occupied};")
    lines.append("formula next_aoe = min(aoe+1, MAX_AGE); // when nothing is delivered")
    return lines


def _sky_modules(scenario: Scenario, words: Vocabulary) -> Iterator[list[str]]:
    def commands(links: Sequence[int], update: str) -> Iterator[tuple[Action, str, str]]:
        for action in words.actions:
            needed = (f"v{words.link_names[link]}=1" for link in links if link in action.requests)
            yield action, all_of(needed), update

    comment = "Visibility moves by itself. A link can only be requested while it is visible."
    declarations = [f"v{name} : [0..1] init 0;" for name in words.link_names]
    if scenario.visibility is not None:
        for link, name in enumerate(words.link_names):
            chance = f"visible_next_{name}"
            update = f"{chance} : (v{name}'=1) + (1-{chance}) : (v{name}'=0)"
            formula = f"formula {chance} = v{name}=0 ? APPEAR_{name} : 1-VANISH_{name};"
            lines = module(f"sky_{name}", [declarations[link]], commands([link], update), words)
            yield [f"// {comment}", formula, *lines]
        return
    formulas, updates = [], []
    for target in words.patterns:
        cases = [f"{words.is_pattern(now)} ? SKY_{now}_{target}" for now in words.patterns[:-1]]
        choice = " : (".join([*cases, f"SKY_{words.patterns[-1]}_{target}"]) + ")" * len(cases)
        formulas.append(f"formula next_{target} = {choice};")
        bits = zip(words.link_names, target, strict=True)
        updates.append(f"next_{target} : " + " & ".join(f"(v{n}'={bit})" for n, bit in bits))
    every = commands(range(words.links), "\n      + ".join(updates))
    yield [f"// {comment}", *formulas, *module("sky", declarations, every, words)]


def _node_module(node: int, words: Vocabulary) -> list[str]:
    ends = [right for left, right in held_spans(words.links) if left == node]
    names = {right: f"m{span_name(node, right)}" for right in ends}

    def update(values: dict[int, str]) -> str:
        return " & ".join(f"({name}'={values.get(right, -1)})" for right, name in names.items())

    def gamble(chance: str, values: dict[int, str]) -> str:
        return f"{chance} : {update(values)} + (1-{chance}) : {update({})}"

    def commands(action: Action) -> Iterator[tuple[str, str]]:
        if node in action.requests:
            busy = words.any_held(words.spans_blocking(node, action.swaps))
            yield negation(busy), gamble(words.p_link(node), {node + 1: "1"})
        elif node in action.swaps:
            yield f"ready_{node + 1}", update({})
        else:
            runs = [run for run in words.runs(node, action.swaps) if run[-1] in ends]
            for run in runs:
                age = words.age_of(run)
                joined = gamble(words.chance_of(run), {run[-1]: f"({age}<=CUTOFF ? {age} : -1)"})
                yield words.holds(run), joined
            kept = [r for r in ends if r not in action.swaps and r - 1 not in action.requests]
            older = {right: f"older_{span_name(node, right)}" for right in kept}
            yield all_of(negation(words.holds(run)) for run in runs), update(older)

    declarations = [f"{name} : [-1..CUTOFF] init -1;" for name in names.values()]
    every = ((action, *command) for action in words.actions for command in commands(action))
    comment = (
        f"// The pair that node {node + 1} shares to its right. A request drops it and tries for a "
        "new one.\n// A swap uses it up"
        + (", and may join it to others." if words.links > 2 else ".")
    )
    return [comment, *module(f"memory_{node + 1}", declarations, every, words)]


def _counter_module(words: Vocabulary) -> list[str]:
    def commands() -> Iterator[tuple[Action, str, str]]:
        for action in words.actions:
            runs = words.deliveries(action)
            for run in runs:
                chance, reset = words.chance_of(run), f"(aoe'=min({words.age_of(run)}, MAX_AGE))"
                yield (
                    action,
                    words.holds(run),
                    f"{chance} : {reset} + (1-{chance}) : (aoe'=next_aoe)",
                )
            otherwise = all_of(negation(words.holds(run)) for run in runs)
            if not runs or len(action.swaps) < words.links - 1:
                yield action, otherwise, "(aoe'=next_aoe)"

    comment = (
        "// A delivery sets the AoE to the age of the delivered pair. Otherwise it rises by one."
    )
    return [comment, *module("counter", ["aoe : [0..MAX_AGE] init MAX_AGE;"], commands(), words)]


def _labels(words: Vocabulary) -> list[str]:
    ready = " | ".join(f"ready_{node + 1}" for node in range(1, words.links))
    labels = {
        "at_cap": "aoe=MAX_AGE",
        "below_cap": "aoe<MAX_AGE",
        "can_swap": ready,
        "empty": negation(words.any_held(held_spans(words.links))),
        "all_visible": words.is_pattern(words.patterns[-1]),
        "all_hidden": words.is_pattern(words.patterns[0]),
    }
    return [f'label "{name}" = {condition};' for name, condition in labels.items()]


def _rewards(
    scenario: Scenario, words: Vocabulary, extra_aoe: Sequence[str], violation_age: int | None
) -> Iterator[list[str]]:
    def structure(name: str, comment: str, items: Sequence[str]) -> list[str]:
        return [f"// {comment}", f'rewards "{name}"', *(f"  {i}" for i in items), "endrewards"]

    def per_delivery(worth: str) -> list[str]:
        return [
            f"[{action.name(words.links)}] {words.holds(run)} : "
            f"{words.chance_of(run)}{worth.format(age=words.age_of(run))};"
            for action in words.actions
            for run in words.deliveries(action)
        ]

    comment = "A slot costs the AoE it starts with. The AoE it ends with has the same average."
    yield structure("aoe", comment, ["true : aoe;", *extra_aoe])
    asking = [action for action in words.actions if action.requests]
    requests = [f"[{a.name(words.links)}] true : {len(a.requests)};" for a in asking]
    yield structure("attempts", "Links requested.", requests)
    yield structure(
        "deliveries", "Pairs delivered from end to end, in expectation.", per_delivery("")
    )
    if scenario.coherence_time is not None:
        fidelity = per_delivery("*pow(2.718281828459045, -({age})/COHERENCE_TIME)")
        yield structure("fidelity", "Deliveries, each weighted by its fidelity.", fidelity)
    if violation_age is not None:
        yield structure("violations", "Slots with too old an AoE.", [f"aoe>{violation_age} : 1;"])
