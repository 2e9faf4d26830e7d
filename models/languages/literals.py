"""Numbers as they are written, in a file or for an open constant, and constants' values."""

import re
from fractions import Fraction

from gmpy2 import mpq

from aoecheck.models.languages.batch import Context
from aoecheck.models.languages.expressions import FALSE, TRUE, Builder, Expression, require_type
from aoecheck.models.languages.locations import Place
from aoecheck.models.languages.operators import AS_REAL, Type
from aoecheck.support.decimals import exact_number
from aoecheck.support.errors import InputError, excerpt

_LONGEST = 1000
_HUGE_EXPONENT = re.compile(r"[eE][-+]?0*[1-9]\d{3}")


def number_literal(builder: Builder, text: str, place: Place) -> Expression:
    """An integer if it is written as one. A decimal means what it says: 0.1 is 1/10."""
    if len(text) > _LONGEST or _HUGE_EXPONENT.search(text):
        raise place.error(f"the number {excerpt(text)} has too many digits. Use a shorter one.")
    kind = Type.INT if text.lstrip("-").isdigit() else Type.REAL
    return builder.number(mpq(Fraction(text)), kind)


def given_constant(builder: Builder, name: str, kind: Type, text: str) -> Expression:
    if kind is Type.BOOL:
        if text.lower() not in ("true", "false"):
            raise InputError(f"`constants`: {name} is a Boolean. Give true or false.")
        return TRUE if text.lower() == "true" else FALSE
    value = exact_number(text, f"`constants`: {name}")
    if kind is Type.INT and value.denominator != 1:
        raise InputError(f"`constants`: {name} is an integer, but is given {text}. Correct it.")
    return builder.number(mpq(value), kind)


def as_declared(
    builder: Builder, value: Expression, kind: Type, what: str, place: Place
) -> Expression:
    """The value under its declared type, which may be wider than its own."""
    require_type(value, kind, what, place)
    return value if value.type is kind else builder.apply(AS_REAL, place, value)


def whole_constant(context: Context, value: Expression, kind: Type, what: str, place: Place) -> int:
    """The value of a constant integer, or of a constant Boolean as 0 or 1."""
    require_type(value, kind, what, place)
    number = context.constant(value, place, what)
    if isinstance(number, float) or number.denominator != 1:
        raise place.error(f"{what} is not a whole number. Round it with floor or ceil.")
    return int(number)
