"""One record of a file of orbital elements: usable, or not and why."""

from dataclasses import dataclass
from fractions import Fraction

from sgp4.api import Satrec

from aoecheck.support.errors import InputError, excerpt
from aoecheck.visibility.timeline import DAY_SECONDS

UNIX_JULIAN_DAY = 2440587.5
# Catalogues write 0. Older files write 2 or 3, for the near and the deep-space half of SGP4.
_SGP4_TYPES = ("", "0", "2", "3")


@dataclass(frozen=True)
class Record:
    place: str  # the file, and where in it
    name: str  # may be empty
    number: int | None  # in the satellite catalogue

    @property
    def title(self) -> str:
        return self.name or ("unnamed" if self.number is None else str(self.number))


@dataclass(frozen=True)
class BadRecord(Record):
    problem: str  # a whole message, with its place


@dataclass(frozen=True)
class Elements(Record):
    model: Satrec

    @property
    def epoch(self) -> Fraction:
        """The time at which the elements hold, in seconds since 1970, to the millisecond."""
        days = Fraction(self.model.jdsatepoch - UNIX_JULIAN_DAY) + Fraction(self.model.jdsatepochF)
        return round(days * DAY_SECONDS, 3)


def require_sgp4(ephemeris_type: str, place: str) -> None:
    """Elements are fitted to one propagator, and give a wrong orbit in any other."""
    if ephemeris_type.strip() not in _SGP4_TYPES:
        raise InputError(
            f"{place}: the ephemeris type {excerpt(ephemeris_type)} is for another propagator, "
            "such as SGP4-XP. Get elements for SGP4, of type 0."
        )
