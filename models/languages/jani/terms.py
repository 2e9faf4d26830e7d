"""From a JANI expression to the typed tree."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from aoecheck.models.languages import operators
from aoecheck.models.languages.batch import Context
from aoecheck.models.languages.expressions import (
    FALSE,
    TRUE,
    Builder,
    Expression,
    Literal,
    fold,
    require_type,
)
from aoecheck.models.languages.jani.document import Json
from aoecheck.models.languages.literals import as_declared, number_literal, whole_constant
from aoecheck.models.languages.locations import Unreadable
from aoecheck.models.languages.operators import Type
from aoecheck.models.languages.scalars import from_float
from aoecheck.support.errors import InputError, excerpt, suggestion

_UNARY = {
    "¬": operators.NOT,
    "floor": operators.FLOOR,
    "ceil": operators.CEILING,
    "abs": operators.ABS,
    "sgn": operators.SIGN,
    "trc": operators.TRUNCATE,
}
_BINARY = {
    "∨": operators.OR,  # noqa: RUF001
    "∧": operators.AND,
    "⇒": operators.IMPLIES,
    "=": operators.EQUAL,
    "≠": operators.UNEQUAL,
    "<": operators.LESS,
    "≤": operators.AT_MOST,
    ">": operators.MORE,
    "≥": operators.AT_LEAST,
    "+": operators.ADD,
    "-": operators.SUBTRACT,
    "*": operators.MULTIPLY,
    "/": operators.DIVIDE,
    "%": operators.REMAINDER,
    "pow": operators.POWER,
    "log": operators.LOGARITHM,
    "min": operators.MIN,
    "max": operators.MAX,
}
_OPERATORS = {**_UNARY, **_BINARY, "ite": operators.CONDITIONAL}
_OPERANDS = {
    **dict.fromkeys(_UNARY, ("exp",)),
    **dict.fromkeys(_BINARY, ("left", "right")),
    "ite": ("if", "then", "else"),
}
_IRRATIONALS = {"e": math.e, "π": math.pi}
_TYPES = {"bool": Type.BOOL, "int": Type.INT, "real": Type.REAL}
_MOST_CALLS = 50_000
_DEEPEST_CALLS = 100


def type_of(declared: Json) -> Type:
    """The type without its bounds."""
    if isinstance(declared.value, dict):
        kind = declared["kind"].word
        if kind != "bounded":
            raise Unreadable(f"{declared} has a type of the kind {excerpt(kind)}")
        declared = declared["base"]
    if declared.word not in _TYPES:
        raise declared.error(
            f"an MDP or a DTMC has no type {excerpt(declared.word)}. Use bool, int or real."
        )
    return _TYPES[declared.word]


@dataclass
class Workshop:
    """What all the scopes of one file share."""

    context: Context = field(default_factory=Context)
    builder: Builder = field(default_factory=Builder)
    open_calls: list[Json] = field(default_factory=list)
    call_count: int = 0


class Terms:
    """Reads expressions, with these names and functions and those of the enclosing scope."""

    def __init__(
        self,
        shop: Workshop,
        values: Mapping[str, Expression],
        functions: Mapping[str, Json],
        outer: "Terms | None" = None,
    ) -> None:
        self.shop = shop
        self.builder = shop.builder
        self._values = values
        self._functions = functions
        self._scopes: list[Terms] = [self, *outer._scopes] if outer else [self]
        self._calls: dict[tuple[str, tuple[Expression, ...]], Expression] = {}

    def read(self, node: Json) -> Expression:
        return fold(node, self._parts, self._combine, {}, _never)

    def typed(self, node: Json, kind: Type, what: str) -> Expression:
        return require_type(self.read(node), kind, what, node)

    def whole(self, node: Json, what: str, kind: Type = Type.INT) -> int:
        return whole_constant(self.shop.context, self.read(node), kind, what, node)

    def condition(self, owner: Json, key: str) -> Expression:
        """A guard or the like, which is true if it is left out."""
        holder = owner.get(key)
        return TRUE if holder is None else self.typed(holder["exp"], Type.BOOL, f'"{key}"')

    def _parts(self, node: Json) -> list[Json]:
        if not isinstance(node.value, dict) or "constant" in node.value:
            return []
        name = node["op"].word
        if name == "call":
            return list(node["args"])
        if name not in _OPERANDS:
            raise Unreadable(f"{node} has the operator {excerpt(name)}")
        return [node[key] for key in _OPERANDS[name]]

    def _combine(self, node: Json, parts: list[Expression]) -> Expression:
        value = node.value
        if isinstance(value, bool):
            return TRUE if value else FALSE
        if isinstance(value, str):
            return self._named(node)
        if isinstance(value, int | Decimal):
            number = number_literal(self.builder, str(value), node)
            assert isinstance(number, Literal)
            return self.builder.number(number.value) if number.value.denominator == 1 else number
        if not isinstance(value, dict):
            raise node.error("this is not an expression. Give a number, a name or an operation.")
        if "constant" in value:
            if node["constant"].word not in _IRRATIONALS:
                raise node.error("unknown constant. Choose from: e, π.")
            stand_in = from_float(_IRRATIONALS[value["constant"]])
            return Literal(type=Type.REAL, value=stand_in, rounded_at=node)
        if value["op"] == "call":
            return self._call(node, tuple(parts))
        return self.builder.apply(_OPERATORS[value["op"]], node, *parts)

    def _named(self, node: Json) -> Expression:
        name = node.word
        for scope in self._scopes:
            if name in scope._values:
                return scope._values[name]
        known = [known for scope in self._scopes for known in scope._values]
        remedy = suggestion(name, known[:40]) if known else "Declare it before this."
        raise node.error(f"the name {name} is unknown, or may not be used here. {remedy}")

    def _call(self, node: Json, arguments: tuple[Expression, ...]) -> Expression:
        name = node["function"].word
        owner = next((scope for scope in self._scopes if name in scope._functions), None)
        if owner is None:
            raise node.error(f"unknown function {name}. Declare it.")
        if (name, arguments) not in owner._calls:
            owner._calls[name, arguments] = owner._written_out(node, name, arguments)
        return owner._calls[name, arguments]

    def _written_out(self, call: Json, name: str, arguments: tuple[Expression, ...]) -> Expression:
        function = self._functions[name]
        shop = self.shop
        shop.call_count += 1
        if function in shop.open_calls:
            raise Unreadable(f"{call} calls the function {name} from within itself")
        if shop.call_count > _MOST_CALLS or len(shop.open_calls) > _DEEPEST_CALLS:
            raise call.error(
                "the functions are nested too deeply to be written out. Simplify them."
            )
        parameters = function.by_name("parameters")
        if len(parameters) != len(arguments):
            raise call.error(f"{name} takes {len(parameters)} argument(s). Correct the call.")
        bound = {
            key: as_declared(
                self.builder, value, type_of(declared["type"]), f"the argument {key}", call
            )
            for (key, declared), value in zip(parameters.items(), arguments, strict=True)
        }
        shop.open_calls.append(function)
        try:
            body = Terms(shop, bound, {}, self).read(function["body"])
        finally:
            shop.open_calls.pop()
        kind = type_of(function["type"])
        return as_declared(self.builder, body, kind, f"the value of {name}", function)


def _never(node: Json) -> InputError:
    raise AssertionError("JSON has no cycles")
