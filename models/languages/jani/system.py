"""Reads a JANI model into a network."""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from functools import partial

from aoecheck.models.languages import operators
from aoecheck.models.languages.expressions import Expression
from aoecheck.models.languages.jani.automaton import Automaton, action_of
from aoecheck.models.languages.jani.declarations import Declarations, Transient
from aoecheck.models.languages.jani.document import Json
from aoecheck.models.languages.jani.stored import read_property
from aoecheck.models.languages.jani.terms import Workshop
from aoecheck.models.languages.locations import Text, Unreadable
from aoecheck.models.languages.model_file import ModelFile, unsupported_type
from aoecheck.models.languages.network import Command, Joint, Names, Network, Reward
from aoecheck.models.languages.operators import Type
from aoecheck.support.errors import InputError, suggestion


def read_jani(source: ModelFile) -> Network:
    root = Json.parse(Text(source.path, source.text))
    if not isinstance(root.value, dict) or "type" not in root.value:
        raise InputError(f'{source.path}: not a JANI model: it has no "type". Check the path.')
    if root["type"].word not in ("mdp", "dtmc"):
        raise root["type"].error(unsupported_type(root["type"].word))
    constants = root.by_name("constants")
    source.require_constants(
        [name for name, node in constants.items() if node.get("value") is None]
    )

    model = Declarations(Workshop(), root)
    model.read_constants(source.given)
    taken = set(constants)
    model.read_variables("", taken)
    automata = _automata(root, model, taken)
    for automaton in automata:
        automaton.set_transient_values()
    joints = _joints(root, automata)

    conditions = [model.plain().condition(root, "restrict-initial")]
    variables = list(model.variables.values())
    transients = list(model.transients.values())
    for automaton in automata:
        conditions.append(automaton.initial_condition())
        variables += automaton.variables()
        transients += automaton.declarations.transients.values()
    return Network(
        is_chain=root["type"].word == "dtmc",
        variables=tuple(variables),
        initial_condition=model.shop.builder.joined(operators.AND, root, conditions),
        joints=tuple(joints),
        names=_names(root, model, automata, transients),
        context=model.shop.context,
        place=root.get("restrict-initial") or root,
        step_variables=tuple(transient.variable for transient in transients),
        first_party_fastest=True,
    )


def readable_constants(source: ModelFile) -> dict[str, Expression]:
    """Of a file that only Storm reads, so that a property may still name them."""
    model = Declarations(Workshop(), Json.parse(Text(source.path, source.text)))
    with suppress(Unreadable):
        model.read_constants(source.given)
    return model.plain_values


def _automata(root: Json, model: Declarations, taken: set[str]) -> list[Automaton]:
    """One for each element of the system, which may name an automaton several times."""
    root.some("automata")
    declared = root.by_name("automata")
    copies: Counter[str] = Counter()
    automata = []
    for element in root["system"].some("elements"):
        name = element["automaton"].word
        if name not in declared:
            raise element.error(f"unknown automaton {name}. {suggestion(name, declared)}")
        copies[name] += 1
        title = name if copies[name] == 1 else f"{name}_{copies[name]}"
        automata.append(Automaton(title, declared[name], model, taken))
    return automata


def _joints(root: Json, automata: list[Automaton]) -> list[Joint]:
    """An edge with an action fires only as a synchronisation says. The exception is a lone
    automaton with no "syncs", all of whose edges fire, as the tools that write it expect."""
    system = root["system"]
    actions = root.by_name("actions")
    edges = []
    for automaton, element in zip(automata, system["elements"], strict=True):
        always_open = [action_of(node, actions) for node in element.each("input-enable")]
        edges.append(automaton.commands(actions, always_open))
    is_lone = len(automata) == 1 and system.get("syncs") is None
    joints = [
        Joint(action, ((command,),))
        for commands in edges
        for action, command in commands
        if is_lone or not action
    ]
    synchronised = (_synchronised(vector, edges, actions) for vector in system.each("syncs"))
    return joints + [joint for joint in synchronised if all(joint.parties)]


def _synchronised(
    vector: Json, edges: list[list[tuple[str, Command]]], actions: Collection[str]
) -> Joint:
    wanted = [action_of(node, actions) for node in vector["synchronise"]]
    if len(wanted) != len(edges) or not any(wanted):
        raise vector.error(
            f"a synchronisation needs an action or null for each of the {len(edges)} element(s), "
            "and at least one action. Correct it."
        )
    parties = [
        tuple(command for label, command in commands if label == action)
        for action, commands in zip(wanted, edges, strict=True)
        if action
    ]
    return Joint(action_of(vector.get("result"), actions), tuple(parties))


def _names(
    root: Json, model: Declarations, automata: list[Automaton], transients: list[Transient]
) -> Names:
    """A local variable x of the automaton A is A_x, and also x if no other has that name."""
    values: dict[str, Expression] = {}
    local_names = Counter(
        name for automaton in automata for name in automaton.declarations.variables
    )
    for automaton in automata:
        values[automaton.location_name] = automaton.location
        for name, variable in automaton.declarations.variables.items():
            values[variable.name] = automaton.declarations.plain_values[name]
            if local_names[name] == 1:
                values.setdefault(name, values[variable.name])
    values |= model.plain_values
    values |= {transient.variable.name: transient.in_state for transient in transients}
    labels = {t.variable.name: t.in_state for t in transients if t.variable.type is Type.BOOL}
    rewards = [_reward(t) for t in transients if t.variable.type is not Type.BOOL]
    # A file is not refused for two properties of one name, since earlier exports have them.
    namesakes: dict[str, list[Json]] = {}
    for node in root.each("properties"):
        namesakes.setdefault(node["name"].word, []).append(node)
    stored = {name: partial(read_property, nodes, model) for name, nodes in namesakes.items()}
    return Names(values, labels, tuple(rewards), stored)


def _reward(transient: Transient) -> Reward:
    """What R{"name"} means, which JANI leaves open: the variable counts in states if a location
    sets it, and on steps if an edge does. With neither, its default counts once."""
    name = transient.variable.name
    in_states = transient.is_set is not None or not transient.is_assigned
    note = ""
    if transient.variable.default != 0 and transient.is_assigned:
        where = "in each state and again on each step" if in_states else "on each step"
        note = (
            f'The reward "{name}" counts its initial value, {transient.variable.default}, {where} '
            'that does not set it. A property in the file can say otherwise, with "accumulate".'
        )
    return Reward(
        name,
        transient.declared,
        of_state=transient.in_state if in_states else None,
        after_step=transient.in_step if transient.is_assigned else None,
        note=note,
    )
