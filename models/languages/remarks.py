"""What went wrong, or was rounded, on the way to a value.

Expressions are evaluated in many states at once, also in states where `&`, `|`, `=>` or `? :`
would skip them. So a mishap only marks the state, and counts if the mark reaches a value in use.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from aoecheck.models.languages.locations import Place
from aoecheck.support.rationals import Array

_CODES_PER_LEVEL = 2**32


class Level(IntEnum):
    INFINITE = 1
    ROUNDED = 2
    FATAL = 3


@dataclass(frozen=True)
class Remark:
    level: Level
    place: Place
    cause: str = ""


class Remarks:
    """Gives each remark a code, larger for a graver one, and keeps those that came to count."""

    def __init__(self) -> None:
        self._codes: dict[tuple[Level, int, str], int] = {}
        self._by_code: dict[int, Remark] = {}
        self._counted: dict[Level, Place] = {}

    def code(self, level: Level, place: Place, cause: str = "") -> int:
        key = (level, id(place), cause)
        if key not in self._codes:
            self._codes[key] = level * _CODES_PER_LEVEL - len(self._codes)
            self._by_code[self._codes[key]] = Remark(level, place, cause)
        return self._codes[key]

    def __getitem__(self, code: int) -> Remark:
        return self._by_code[code]

    def count(self, marks: Array) -> None:
        for code in np.unique(marks[marks > 0]).tolist():
            remark = self._by_code[code]
            self._counted.setdefault(remark.level, remark.place)

    @property
    def has_rounded(self) -> bool:
        return Level.ROUNDED in self._counted

    def warnings(self) -> list[str]:
        found = []
        if place := self._counted.get(Level.ROUNDED):
            found.append(
                f"{place}: this value is irrational or has thousands of digits, so it is rounded "
                "to about 16. The result is about the model with such values rounded."
            )
        if place := self._counted.get(Level.INFINITE):
            found.append(
                f"{place}: this divides by zero, or takes the log of 0. As in PRISM, the value "
                "counts as infinite, or as undefined for 0/0. Check that this is meant."
            )
        return found


def graver(first: Array | None, second: Array | None) -> Array | None:
    if first is None:
        return second
    return first if second is None else np.maximum(first, second)


def only_where(needed: Array, marks: Array | None) -> Array | None:
    return None if marks is None else np.where(needed, marks, 0)
