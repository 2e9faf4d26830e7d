"""A known timetable of the links, which is played as a loop."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, Self

from aoecheck.support.decimals import exact_number, probability, whole_number, written
from aoecheck.support.errors import InputError, excerpt

MOST_ROWS = 2_000_000
MOST_SLOTS = 10**13  # Floats count the slots of a loop exactly, with room to spare.
_SMALLEST_ENTRY = 1e-18
_DECIMAL = re.compile(r"[0-9]\.?[0-9]*([eE]-[0-9][0-9]?)?")
_FLOAT_DIGITS = 15
_EXAMPLE = "[[6, 1, 0], [8, 0.9, 0.45], [2500, 0, 0]]"

# A float means the shortest decimal that gives it. Fractions are too slow for every entry.
Entry = float | Fraction


class Stretch(NamedTuple):
    """One row of a schedule: slots in which nothing changes."""

    slots: int
    entries: tuple[Entry, ...]  # by link: the factor on `p_link`, or 0 while it is hidden
    satellite: str | None = None

    @property
    def visible(self) -> tuple[bool, ...]:
        return tuple(entry > 0 for entry in self.entries)

    @property
    def exact_entries(self) -> tuple[Fraction, ...]:
        return tuple(exact_number(entry, "schedule") for entry in self.entries)


@dataclass(frozen=True, repr=False)
class Schedule:
    """Stretches of slots, one after the other and then again from the first.

    Slots are numbered from 0. Build one with `from_rows`, or read one from its file.
    """

    stretches: tuple[Stretch, ...]
    path: Path | None = field(default=None, compare=False)  # the file that it was read from

    def __post_init__(self) -> None:
        if not 1 <= len(self.stretches) <= MOST_ROWS:
            raise InputError(
                f"schedule: has {len(self.stretches):,} rows. Give 1 to {MOST_ROWS:,}."
            )
        if self.slots > MOST_SLOTS:
            raise InputError(
                f"schedule: the loop has more than {MOST_SLOTS:.0e} slots. Use longer slots."
            )

    @classmethod
    def from_rows(cls, rows: Iterable[Any]) -> Self:
        """From rows such as [slots, p_12, p_23], which may end with a satellite's name or None."""
        listed = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
        for number, row in enumerate(listed, 1):
            if not isinstance(row, list | tuple) or len(row) < 3:
                raise InputError(
                    f"schedule, row {number}: {excerpt(row)} is not a count of slots and an entry "
                    f"for each of two or more links. Give a path, or rows such as {_EXAMPLE}."
                )
        links = min(map(_links_of, listed), default=0)
        stretches = []
        for number, row in enumerate(listed, 1):
            place = f"schedule, row {number}"
            rest = row[links + 1 :]
            if links < 2 or len(rest) > 1 or (rest and not isinstance(rest[0], str | None)):
                raise InputError(
                    f"{place}: give every row an entry for each of the same two or more links, and "
                    f"then at most a satellite's name, as in {_EXAMPLE}."
                )
            stretches.append(stretch_of(place, row[0], row[1 : links + 1], *rest))
        return cls(tuple(stretches))

    def to_rows(self) -> list[list[Any]]:
        """Rows that `from_rows` reads back exactly. Each ends with its satellite, or None."""
        return [
            [stretch.slots, *map(_written, stretch.entries), stretch.satellite]
            for stretch in self.stretches
        ]

    @property
    def links(self) -> int:
        return len(self.stretches[0].entries)

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The first slot of each stretch, and then the length of the loop."""
        return tuple(accumulate((stretch.slots for stretch in self.stretches), initial=0))

    @property
    def slots(self) -> int:
        """The length of the loop."""
        return self.starts[-1]

    @cached_property
    def visible_slots(self) -> int:
        """How many slots of the loop have some link visible."""
        return sum(stretch.slots for stretch in self.stretches if any(stretch.entries))

    @cached_property
    def owners(self) -> tuple[str | None, ...]:
        """By stretch: the satellite that it belongs to, which is the last one named."""
        names = [stretch.satellite for stretch in self.stretches]
        owner = next(filter(None, reversed(names)), None)
        owners = []
        for name in names:
            owner = name or owner
            owners.append(owner)
        return tuple(owners)

    @cached_property
    def handovers(self) -> tuple[bool, ...]:
        """By stretch: whether all that is held is lost at the end of its last slot."""
        following = (*self.owners[1:], self.owners[0])
        return tuple(now != then for now, then in zip(self.owners, following, strict=True))

    @cached_property
    def patterns(self) -> tuple[tuple[bool, ...], ...]:
        """The sets of visible links that occur, in order."""
        return tuple(sorted({stretch.visible for stretch in self.stretches}))

    def stretch_at(self, slot: int) -> int:
        """The number of the stretch that holds this slot of any loop."""
        return bisect_right(self.starts, slot % self.slots) - 1

    def __hash__(self) -> int:
        return hash((len(self.stretches), self.slots, self.stretches[0]))

    def __str__(self) -> str:
        satellites = len(set(self.owners))
        served = f", {satellites:,} satellites" if satellites > 1 else ""
        return (
            f"a loop of {self.slots:,} slots in {len(self.stretches):,} rows, "
            f"{self.visible_slots:,} with a link visible{served}"
        )

    def __repr__(self) -> str:
        return f"<Schedule: {self}>"


def stretch_of(
    place: str, slots: Any, entries: Sequence[Any], satellite: str | None = None
) -> Stretch:
    """A checked stretch, from numbers or their text. `place` starts any error's message."""
    is_plain = type(slots) is int or (type(slots) is str and slots.isdecimal() and len(slots) < 18)
    count = int(slots) if is_plain else 0
    if count < 1:
        count = whole_number(slots, f"{place}, slots", 1)
    checked = tuple([_entry(entry, place, link) for link, entry in enumerate(entries, 1)])
    return Stretch(count, checked, " ".join((satellite or "").split()) or None)


def _entry(value: Any, place: str, link: int) -> Entry:
    quick = _plain_float(value)
    if quick is not None and (quick == 0 or _SMALLEST_ENTRY <= quick <= 1):
        return abs(float(quick))
    place = f"{place}, p_{link}{link + 1}"
    number = probability(value, place)
    if 0 < min(number, 1 - number) < Fraction(str(_SMALLEST_ENTRY)):
        raise InputError(
            f"{place}: {excerpt(value)} is within 1e-18 of 0 or 1, which is too near to compute "
            f"with. Write {round(number)}."
        )
    plain = written(number)
    return number if isinstance(plain, str) else float(plain)


def _plain_float(value: Any) -> float | None:
    """The value, if a float says all that it means."""
    if type(value) in (int, float):
        return value
    if type(value) is not str or not _DECIMAL.fullmatch(value):
        return None
    number = float(value)
    return number if len(value) <= _FLOAT_DIGITS or repr(number) == value else None


def _written(entry: Entry) -> int | float | str:
    if isinstance(entry, Fraction):
        return str(entry)
    return int(entry) if entry.is_integer() else entry


def _links_of(row: Sequence[Any]) -> int:
    """At most so many. A last cell that could be an entry, such as "1/3", may still be a name."""
    last = row[-1]
    is_name = last is None or (isinstance(last, str) and not re.fullmatch(r"\d+/\d+|0?\.\d+", last))
    return len(row) - 2 if is_name else len(row) - 1
