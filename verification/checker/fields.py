"""A certificate's fields, each read as its type. Anything of another shape is bad input."""

import math
from collections.abc import Iterator

from gmpy2 import mpq

from aoecheck.support.decimals import exact_number
from aoecheck.support.errors import InputError, excerpt
from aoecheck.verification.checker.verdicts import Range, Rational

MOST_WHOLE = 10**15  # so that sums of whole numbers fit NumPy's integers


class Field:
    """A JSON value, with its place in the file for messages."""

    def __init__(self, value: object, place: str = "") -> None:
        self.value = value
        self.place = place

    def wrong(self, expected: str) -> InputError:
        found = "is missing" if self.value is None else f"is {excerpt(self.value)}"
        return InputError(f"{excerpt(self.place, 80)} {found}, but must be {expected}")

    @property
    def is_given(self) -> bool:
        return self.value is not None

    def record(self) -> dict[str, object]:
        if not isinstance(self.value, dict):
            raise self.wrong("a table of keys")
        return self.value

    def __getitem__(self, key: str) -> "Field":
        return Field(self.record().get(key), f"{self.place}.{key}".removeprefix("."))

    def by_key(self) -> dict[str, "Field"]:
        return {key: self[key] for key in self.record()}

    def allow(self, *keys: str) -> None:
        """Refuse every other key, since a reader might take it to have been checked."""
        for key in self.record():
            if key not in keys:
                place = excerpt(self[key].place, 80)
                raise InputError(f"{place} has no meaning in this kind of certificate")

    def sequence(self, length: int | None = None) -> list[object]:
        if not isinstance(self.value, list):
            raise self.wrong("a list")
        if length is not None and len(self.value) != length:
            raise self.wrong(f"a list of {length:,}")
        return self.value

    def entries(self, length: int | None = None) -> Iterator["Field"]:
        for index, value in enumerate(self.sequence(length)):
            yield Field(value, f"{self.place}[{index}]")

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("text")
        return self.value

    def word(self, *words: str) -> str:
        if self.value not in words:
            raise self.wrong(f"one of: {', '.join(words)}")
        return self.text()

    def whole(self, least: int = 0, most: int = MOST_WHOLE) -> int:
        if type(self.value) is not int or not least <= self.value <= most:
            raise self.wrong(f"a whole number from {least:,} to {most:,}")
        return self.value

    def number(self) -> Rational:
        """Exactly as it is written: 0.3 is 3/10."""
        try:
            return mpq(exact_number(self.value, self.place))
        except InputError:
            raise self.wrong("a number of ordinary size") from None

    def amount(self, most: float = math.inf) -> Rational:
        """A number from 0 to `most`."""
        number = self.number()
        if not 0 <= number <= most:
            raise self.wrong("0 or more" if most == math.inf else f"from 0 to {most}")
        return number

    def bounds(self) -> Range:
        """The keys `lower` and `upper`, which may be infinite."""
        return Range(self["lower"]._bound(), self["upper"]._bound())

    def _bound(self) -> Rational:
        if self.value == "inf":
            return math.inf
        if self.value == "-inf":
            return -math.inf
        return self.number()

    def lottery(self) -> dict[str, Rational]:
        """Names with their chances."""
        chances = {name: chance.number() for name, chance in self.by_key().items()}
        if not is_distribution(list(chances.values())):
            raise self.wrong("chances above 0 that sum to 1")
        return chances


def is_distribution(chances: list[Rational]) -> bool:
    return sum(chances) == 1 and min(chances) > 0
