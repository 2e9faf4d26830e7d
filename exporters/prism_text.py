"""Pieces of PRISM text that know nothing of repeaters."""

from collections.abc import Iterable, Sequence
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from typing import NamedTuple

Lines = list[str]


class Command(NamedTuple):
    action: str
    guard: str
    update: str


def literal(number: Fraction) -> str:
    """Exact, and never a bare integer, since PRISM's integers have 32 bits."""
    context = Context(prec=400)
    decimal = context.divide(Decimal(number.numerator), Decimal(number.denominator))
    if context.flags[Inexact]:
        return f"{number.numerator}.0/{number.denominator}.0"
    return f"{decimal:f}" if number.denominator > 1 else f"{number}.0"


def constant(name: str, number: Fraction) -> str:
    return f"const double {name} = {literal(number)};"


def all_of(conditions: Iterable[str]) -> str:
    return " & ".join(condition for condition in conditions if condition != "true") or "true"


def any_of(conditions: Sequence[str]) -> str:
    text = " | ".join(conditions) or "false"
    return f"({text})" if len(conditions) > 1 else text


def negation(condition: str) -> str:
    return "true" if condition == "false" else f"!({condition})"


def none_of(conditions: Iterable[str]) -> str:
    return all_of(negation(condition) for condition in conditions)


def greatest(values: Sequence[str]) -> str:
    return f"max({', '.join(values)})" if len(values) > 1 else values[0]


def gamble(chance: str, success: str, failure: str) -> str:
    return f"{chance} : {success} + (1-{chance}) : {failure}"


def module(name: str, declarations: Iterable[str], commands: Iterable[Command]) -> Lines:
    lines = [f"module {name}"]
    lines += [f"  {declaration}" for declaration in declarations]
    lines += [f"  [{action}] {guard} -> {update};" for action, guard, update in commands]
    return [*lines, "endmodule"]


def rewards(name: str, comment: str, items: Iterable[str]) -> Lines:
    return [f"// {comment}", f'rewards "{name}"', *(f"  {item}" for item in items), "endrewards"]
