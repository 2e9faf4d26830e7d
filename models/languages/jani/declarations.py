"""The constants and the variables of a JANI model, or of one of its automata."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gmpy2 import mpq

from aoecheck.models.languages import operators
from aoecheck.models.languages.expressions import Expression, Failure, Variable
from aoecheck.models.languages.jani.document import Json
from aoecheck.models.languages.jani.terms import Terms, Workshop, type_of
from aoecheck.models.languages.literals import as_declared, given_constant
from aoecheck.models.languages.locations import Unreadable
from aoecheck.models.languages.network import UNBOUNDED, StateVariable, StepVariable
from aoecheck.models.languages.operators import Type


@dataclass
class Transient:
    """A variable that is no part of the state. It has its default unless a location, or an
    assignment during a step, gives it a value."""

    variable: StepVariable
    declared: Json
    default: Expression
    in_state: Expression
    is_set: Expression | None = None  # whether a location sets it, if any does
    is_assigned: bool = False

    @property
    def in_step(self) -> Expression:
        return Variable(type=self.variable.type, name=self.variable.name)


@dataclass
class Declarations:
    """The names of the model or of one automaton, in the three ways in which they are read."""

    shop: Workshop
    owner: Json
    outer: "Declarations | None" = None
    plain_values: dict[str, Expression] = field(default_factory=dict)  # all but the transients
    variables: dict[str, StateVariable] = field(default_factory=dict)
    transients: dict[str, Transient] = field(default_factory=dict)

    def plain(self) -> Terms:
        return self._terms(self.plain_values, self.outer.plain() if self.outer else None)

    def in_state(self) -> Terms:
        values = self.plain_values | {n: t.in_state for n, t in self.transients.items()}
        return self._terms(values, self.outer.in_state() if self.outer else None)

    def in_step(self) -> Terms:
        values = self.plain_values | {n: t.in_step for n, t in self.transients.items()}
        return self._terms(values, self.outer.in_step() if self.outer else None)

    def _terms(self, values: Mapping[str, Expression], outer: Terms | None) -> Terms:
        return Terms(self.shop, values, self.owner.by_name("functions"), outer)

    def target(self, reference: Json) -> StateVariable | Transient:
        """What an assignment's "ref" means."""
        if isinstance(reference.value, dict):
            raise Unreadable(f"{reference} assigns to a part of a variable")
        name = reference.word
        found = self.variables.get(name) or self.transients.get(name)
        if found is not None:
            return found
        if self.outer is None:
            raise reference.error(
                f"{name} is not a variable, so it cannot be assigned. Declare it."
            )
        return self.outer.target(reference)

    def read_constants(self, given: Mapping[str, str]) -> None:
        terms = self.plain()
        for name, node in self.owner.by_name("constants").items():
            kind = type_of(node["type"])
            what = f"the constant {name}"
            if (written := node.get("value")) is None:
                value = given_constant(terms.builder, name, kind, given[name])
            else:
                value = as_declared(terms.builder, terms.read(written), kind, what, written)
            self.shop.context.constant(within_bounds(value, node, terms), node, what)
            self.plain_values[name] = value

    def read_variables(self, prefix: str, taken: set[str]) -> None:
        """Each gets a name that starts with `prefix`, and is added to those `taken`."""
        terms = self.plain()
        for name, node in self.owner.by_name("variables").items():
            if name in self.plain_values:
                raise node.error(f"the name {name} is declared twice. Rename one of them.")
            kind = type_of(node["type"])
            full_name = unused(prefix + name, taken)
            if node.flag("transient"):
                self.transients[name] = _transient(full_name, kind, node, terms)
            else:
                self.variables[name] = _state_variable(full_name, kind, node, terms)
                self.plain_values[name] = Variable(type=kind, name=full_name)


def unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _bound(declaration: Json, key: str) -> Json | None:
    declared = declaration["type"]
    return declared.get(key) if isinstance(declared.value, dict) else None


def within_bounds(value: Expression, declaration: Json, terms: Terms) -> Expression:
    """The value, which fails wherever it lies outside the bounds of the declared type."""
    builder = terms.builder
    result = value
    for key, relation in (("lower-bound", operators.AT_LEAST), ("upper-bound", operators.AT_MOST)):
        if (bound := _bound(declaration, key)) is not None:
            fits = builder.apply(relation, bound, value, terms.typed(bound, Type.REAL, "a bound"))
            name = declaration["name"].word
            cause = f"{name} is given a value outside its range. Widen the range."
            failure = Failure(type=value.type, is_constant=True, cause=cause, place=bound)
            result = builder.apply(operators.CONDITIONAL, bound, fits, result, failure)
    return result


def _transient(name: str, kind: Type, node: Json, terms: Terms) -> Transient:
    what = f"the initial value of {name}"
    written = node["initial-value"]
    default = as_declared(terms.builder, terms.read(written), kind, what, written)
    value = terms.shop.context.constant(within_bounds(default, node, terms), written, what)
    if isinstance(value, float):
        raise written.error(f"{what} is infinite or undefined. Look for a division by zero.")
    return Transient(StepVariable(name, kind, mpq(value)), node, default, in_state=default)


def _state_variable(name: str, kind: Type, node: Json, terms: Terms) -> StateVariable:
    if kind is Type.REAL:
        raise Unreadable(f"{node} declares a real variable that is not transient")
    low = 0 if kind is Type.BOOL else -UNBOUNDED
    high = 1 if kind is Type.BOOL else UNBOUNDED
    if (bound := _bound(node, "lower-bound")) is not None:
        low = terms.whole(bound, f"a bound of {name}")
    if (bound := _bound(node, "upper-bound")) is not None:
        high = terms.whole(bound, f"a bound of {name}")
    written = node.get("initial-value")
    initial = (
        None if written is None else terms.whole(written, f"the initial value of {name}", kind)
    )
    return StateVariable(name, kind, low, high, initial, node)
