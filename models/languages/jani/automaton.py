"""One automaton of a JANI system: its locations become a variable, and its edges commands."""

from collections.abc import Collection

from aoecheck.models.languages import operators
from aoecheck.models.languages.expressions import FALSE, Expression, Failure, Variable
from aoecheck.models.languages.jani.declarations import (
    Declarations,
    Transient,
    unused,
    within_bounds,
)
from aoecheck.models.languages.jani.document import Json
from aoecheck.models.languages.jani.terms import Terms
from aoecheck.models.languages.literals import as_declared
from aoecheck.models.languages.network import Assignment, Branch, Command, StateVariable
from aoecheck.models.languages.operators import Type
from aoecheck.support.errors import suggestion


def action_of(node: Json | None, actions: Collection[str]) -> str:
    """Empty for the silent action."""
    if node is None or node.value is None:
        return ""
    if node.word not in actions:
        raise node.error(f'the action {node.word} is not declared. Add it to "actions".')
    return node.word


class Automaton:
    def __init__(self, name: str, node: Json, model: Declarations, taken: set[str]) -> None:
        self.node = node
        self.location_name = unused(f"_loc_{name}", taken)
        self.declarations = Declarations(model.shop, node, model)
        self.declarations.read_variables(f"{name}_", taken)
        self._builder = model.shop.builder
        node.some("locations")
        self._locations = node.by_name("locations")
        self._numbers = {location: number for number, location in enumerate(self._locations)}
        self.location = self._builder.number(0)
        if len(self._locations) > 1:
            self.location = Variable(type=Type.INT, name=self.location_name)

    def variables(self) -> list[StateVariable]:
        own = list(self.declarations.variables.values())
        if len(self._locations) == 1:
            return own
        last = len(self._locations) - 1
        return [StateVariable(self.location_name, Type.INT, 0, last, None, self.node), *own]

    def _number(self, location: Json) -> Expression:
        if location.word not in self._numbers:
            remedy = suggestion(location.word, self._numbers)
            raise location.error(f"unknown location {location.word}. {remedy}")
        return self._builder.number(self._numbers[location.word])

    def _is_at(self, location: Json) -> Expression:
        return self._builder.apply(operators.EQUAL, location, self.location, self._number(location))

    def initial_condition(self) -> Expression:
        starts = [self._is_at(location) for location in self.node.some("initial-locations")]
        somewhere = self._builder.joined(operators.OR, self.node, starts)
        restriction = self.declarations.plain().condition(self.node, "restrict-initial")
        return self._builder.apply(operators.AND, self.node, somewhere, restriction)

    def set_transient_values(self) -> None:
        """Adds this automaton's locations to the value that each transient has in a state."""
        terms = self.declarations.plain()
        apply = self._builder.apply
        for location in self._locations.values():
            here = self._is_at(location["name"])
            for entry in location.each("transient-values"):
                transient = self.declarations.target(entry["ref"])
                if not isinstance(transient, Transient):
                    raise entry.error(f"{transient.name} is not transient. Assign it on an edge.")
                value = self._transient_value(transient, entry, terms)
                if transient.is_set is not None:
                    cause = f"{transient.variable.name} is given two values at once. Remove one."
                    clash = Failure(type=value.type, cause=cause, place=entry)
                    value = apply(operators.CONDITIONAL, entry, transient.is_set, clash, value)
                transient.in_state = apply(
                    operators.CONDITIONAL, entry, here, value, transient.in_state
                )
                transient.is_set = apply(operators.OR, entry, transient.is_set or FALSE, here)

    def _transient_value(self, transient: Transient, entry: Json, terms: Terms) -> Expression:
        variable = transient.variable
        written = entry["value"]
        what = f"the value of {variable.name}"
        value = as_declared(self._builder, terms.read(written), variable.type, what, written)
        return within_bounds(value, transient.declared, terms)

    def commands(
        self, actions: Collection[str], always_open: list[str]
    ) -> list[tuple[str, Command]]:
        """Each with its action. For one that is `always_open`, a self-loop fills any gap."""
        in_state = self.declarations.in_state()
        in_step = self.declarations.in_step()
        apply = self._builder.apply
        commands = []
        for edge in self.node["edges"]:
            for key in ("rate", "priority"):
                if edge.get(key) is not None:
                    raise edge[key].error(f'an edge with a "{key}" is not supported. Remove it.')
            guard = apply(
                operators.AND,
                edge,
                self._is_at(edge["location"]),
                in_state.condition(edge, "guard"),
            )
            branches = [
                self._branch(edge, node, in_state, in_step) for node in edge.some("destinations")
            ]
            commands.append(
                (action_of(edge.get("action"), actions), Command(guard, tuple(branches), edge))
            )
        for action in always_open:
            guards = [command.guard for label, command in commands if label == action]
            is_open = self._builder.joined(operators.OR, self.node, [FALSE, *guards])
            stay = Branch(self._builder.number(1), (), self.node)
            commands.append(
                (action, Command(apply(operators.NOT, self.node, is_open), (stay,), self.node))
            )
        return commands

    def _branch(self, edge: Json, destination: Json, in_state: Terms, in_step: Terms) -> Branch:
        probability = self._builder.number(1)
        if (written := destination.get("probability")) is not None:
            probability = in_state.typed(written["exp"], Type.REAL, "a probability")
        assignments: dict[tuple[str, int], Assignment] = {}
        location = self._number(destination["location"])
        if len(self._locations) > 1:
            assignments[self.location_name, 0] = Assignment(
                self.location_name, location, destination
            )
        # Storm writes an action's reward on the edge itself.
        for entry in edge.each("assignments") + destination.each("assignments"):
            assignment = self._assignment(entry, in_step)
            key = (assignment.variable, assignment.level)
            if key in assignments:
                raise entry.error(f"{assignment.variable} is assigned twice at once. Remove one.")
            assignments[key] = assignment
        return Branch(probability, tuple(assignments.values()), destination)

    def _assignment(self, entry: Json, terms: Terms) -> Assignment:
        target = self.declarations.target(entry["ref"])
        index = entry.get("index")
        level = 0 if index is None else terms.whole(index, "an assignment's index")
        if isinstance(target, Transient):
            target.is_assigned = True
            value = self._transient_value(target, entry, terms)
            return Assignment(target.variable.name, value, entry, level)
        value = terms.typed(entry["value"], target.type, f"the new value of {target.name}")
        return Assignment(target.name, value, entry, level)
