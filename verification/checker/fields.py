"""Reading a certificate's fields. Anything of the wrong shape is bad input."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
from gmpy2 import mpq, mpz

from aoecheck.support.decimals import exact_number
from aoecheck.support.errors import InputError, excerpt

_FRACTION = re.compile(r"-?[0-9]+(/[1-9][0-9]*)?")


def field(record: Any, key: str, kind: Any) -> Any:
    value = record.get(key) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise InputError(f"'{key}' is missing or of the wrong type")
    return value


def claimed(value: Any, key: str) -> Any:
    """A number in a claim, exactly as it is written."""
    if value in ("inf", "-inf"):
        return float(value)
    return mpq(exact_number(value, key))


def witnessed(value: Any) -> Any:
    """A number in a witness. Any reading of it is sound, so a decimal is the float it came from."""
    if isinstance(value, Decimal) and value.adjusted() < 308:
        return mpq(float(value))
    if type(value) is int:
        return mpq(value)
    if isinstance(value, str) and _FRACTION.fullmatch(value):
        return mpq(*map(mpz, value.split("/")))
    raise InputError(f"{excerpt(value)} in a witness is not a number")


def vector(values: Any, length: int, sign: int, missing: float | None = None) -> Any:
    """So many numbers times `sign`. A null is allowed where `missing` stands in for it."""
    if not isinstance(values, list) or len(values) != length:
        raise InputError(f"a witness needs a list of {length} numbers")
    numbers = (missing if v is None and missing else sign * witnessed(v) for v in values)
    return np.fromiter(numbers, dtype=object, count=length)


def chances(record: Any) -> dict[str, Any]:
    """Names with probabilities above 0 that sum to exactly 1."""
    if not isinstance(record, dict):
        raise InputError(f"{excerpt(record)} is not a table of probabilities")
    lottery = {name: claimed(chance, name) for name, chance in record.items()}
    if sum(lottery.values()) != 1 or min(lottery.values()) <= 0:
        raise InputError(f"the probabilities in {excerpt(record)} must be above 0 and sum to 1")
    return lottery
