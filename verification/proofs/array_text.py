"""Arrays in JSON's types, with every number exact: as nested lists, or packed."""

import base64
import math
from typing import Any

import numpy as np

from aoecheck.support.rationals import Array, rational
from aoecheck.verification.checker.stored_arrays import FLOAT_TYPES, MOST_PARTS, WHOLE_TYPES

_LARGEST_FLOAT = 1e300


def listed(values: Array) -> object:
    """A float where that is exact, and otherwise text. None or NaN, for no value, becomes null."""
    if values.dtype == float and not np.isnan(values).any():
        return values.tolist()
    return np.frompyfunc(_plain_number, 1, 1)(values).tolist()


def _is_left_out(value: Any) -> bool:
    return value is None or value != value


def _plain_number(value: Any) -> float | str | None:
    if _is_left_out(value):
        return None
    number = rational(value)
    is_float = abs(number) < _LARGEST_FLOAT and float(number) == number
    return float(number) if is_float else str(number)


def packed_wholes(values: Array) -> object:
    """In the smallest type that holds them."""
    largest = values.max(initial=0)
    name = next(name for name, code in WHOLE_TYPES.items() if largest <= np.iinfo(code).max)
    return _packed(name, [values.astype(WHOLE_TYPES[name])])


def packed(values: Array) -> object:
    """As sums of floats. Numbers that are no such sums are listed instead."""
    parts = _float_parts(values)
    if parts is None:
        return listed(values)
    return _packed("float64", [part.astype(FLOAT_TYPES["float64"]) for part in parts])


def _float_parts(values: Array) -> list[Array] | None:
    is_wide = values.dtype == object
    left_out = (
        np.frompyfunc(_is_left_out, 1, 1)(values).astype(bool) if is_wide else np.isnan(values)
    )
    rest = np.where(left_out, 0, values)
    if is_wide:
        rest = np.frompyfunc(rational, 1, 1)(rest)
    parts: list[Array] = []
    while len(parts) < MOST_PARTS and np.abs(rest).max(initial=0) < _LARGEST_FLOAT:
        part = rest.astype(float)
        rest = rest - (np.frompyfunc(rational, 1, 1)(part) if is_wide else part)
        parts.append(np.where(left_out, math.nan, part))
        if not (rest != 0).any():
            return parts
    return None


def _packed(name: str, parts: list[Array]) -> object:
    texts = [base64.b64encode(part.tobytes()).decode("ascii") for part in parts]
    return {"type": name, "shape": list(parts[0].shape), "base64": texts}
