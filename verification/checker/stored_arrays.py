"""A witness's numbers, from JSON lists or from packed arrays, as NumPy arrays.

Any numbers at all may stand in a witness, so no reading of them can make a false claim pass.
"""

import base64
import math
import re
from decimal import Decimal

import numpy as np
from gmpy2 import mpq, mpz

from aoecheck.support.errors import InputError, excerpt
from aoecheck.verification.checker.arithmetic import MISSING, Array
from aoecheck.verification.checker.fields import Field
from aoecheck.verification.checker.verdicts import Rational

# The types of a packed array, all with the least significant byte first.
WHOLE_TYPES = {"uint8": "<u1", "uint16": "<u2", "uint32": "<u4"}
FLOAT_TYPES = {"float64": "<f8"}
MOST_PARTS = 4  # floats whose sum is one number
_FRACTION = re.compile(r"-?[0-9]{1,100000}(/[1-9][0-9]{0,99999})?")


def shape_of(field: Field) -> tuple[int, ...]:
    """That of a table, without reading its numbers. For lists, the first entries decide."""
    if isinstance(field.value, dict):
        return tuple(length.whole() for length in field["shape"].entries())
    rows = field.sequence()
    if rows and isinstance(rows[0], list):
        return len(rows), len(rows[0])
    return (len(rows),)


def wholes(field: Field, shape: tuple[int, ...]) -> Array:
    """A packed array of whole numbers, none below 0."""
    parts = _parts(field, shape, WHOLE_TYPES)
    if len(parts) != 1:
        raise field["base64"].wrong("a list of one text")
    return parts[0].astype(np.int64)


def floats(field: Field, shape: tuple[int, ...]) -> Array:
    """A packed array of finite floats."""
    parts = _parts(field, shape, FLOAT_TYPES)
    if len(parts) != 1 or not np.isfinite(parts[0]).all():
        raise field["base64"].wrong("a list of one text, of finite numbers")
    return parts[0]


def rationals(field: Field, shape: tuple[int, ...], sign: int = 1) -> Array:
    """Exact numbers times `sign`. A null or a NaN, for a state left out, becomes `MISSING`."""
    if isinstance(field.value, dict):
        return _summed(_parts(field, shape, FLOAT_TYPES), sign, field)
    rows = [field] if len(shape) == 1 else field.entries(shape[0])
    numbers = [_number(value, sign, row) for row in rows for value in row.sequence(shape[-1])]
    return np.fromiter(numbers, dtype=object, count=len(numbers)).reshape(shape)


def _number(value: object, sign: int, row: Field) -> Rational:
    if value is None:
        return MISSING
    if isinstance(value, Decimal) and value.adjusted() < 308:
        return sign * mpq(float(value))  # the float from which it was written
    if type(value) is int:
        return sign * mpq(value)
    if isinstance(value, str) and _FRACTION.fullmatch(value):
        return sign * mpq(*map(mpz, value.split("/")))
    place = excerpt(row.place, 80)
    raise InputError(f"{place} has {excerpt(value)}, which is not a number of ordinary size")


def _summed(parts: list[Array], sign: int, field: Field) -> Array:
    given = ~np.isnan(parts[0])
    if not all(np.isfinite(part[given]).all() for part in parts):
        raise field.wrong("finite numbers")
    exact = np.frompyfunc(mpq, 1, 1)
    numbers = np.full(given.shape, MISSING, dtype=object)
    numbers[given] = sum(exact((sign * part[given]).astype(object)) for part in parts)
    return numbers


def _parts(field: Field, shape: tuple[int, ...], types: dict[str, str]) -> list[Array]:
    """Nothing is compressed, so an array is never larger than its text."""
    field.allow("type", "shape", "base64")
    if shape_of(field) != shape:
        raise field["shape"].wrong(str(list(shape)))
    kind = np.dtype(types[field["type"].word(*types)])
    if not 1 <= len(field["base64"].sequence()) <= MOST_PARTS:
        raise field["base64"].wrong(f"a list of 1 to {MOST_PARTS} texts")
    parts = []
    for text in field["base64"].entries():
        try:
            data = base64.b64decode(text.text(), validate=True)
        except ValueError:
            raise text.wrong("Base64 text") from None
        if len(data) != math.prod(shape) * kind.itemsize:
            raise text.wrong(f"{math.prod(shape):,} numbers")
        parts.append(np.frombuffer(data, kind).reshape(shape))
    return parts
