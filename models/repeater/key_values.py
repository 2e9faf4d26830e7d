"""The values of a scenario's keys, checked and made exact."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from aoecheck.support.decimals import probability
from aoecheck.support.errors import InputError, excerpt, suggestion

Chain = tuple[tuple[Fraction, ...], ...]  # The transition matrix of a Markov chain.

MOST_LINKS = 8  # that can be solved, or have a joint visibility
MOST_SIMULATED_LINKS = 32
# A row that floating point computed, such as [1 - 0.7, 0.7], misses 1 by about this much.
_ROUNDING = Fraction(1, 10**15)
_SMALLEST_PROBABILITY = Fraction(1, 10**18)


def one_of(value: object, key: str, words: Sequence[str]) -> str:
    """One of `words`, in any case. None is the first."""
    if value is None:
        return words[0]
    word = str(value).strip().lower()
    if word not in words:
        raise InputError(f"{key}: {excerpt(value)} is unknown. {suggestion(word, words)}")
    return word


def probabilities(value: object, key: str, count: int, owner: str) -> tuple[Fraction, ...]:
    """One for each of `count` owners, from one number or from a list."""
    items = _as_list(value)
    if items is None:
        return (_probability(value, key),) * count
    if len(items) != count:
        raise InputError(
            f"{key}: {len(items)} numbers for {count} {owner}(s). Give one number, or one per "
            f"{owner}. The visibility decides how many links there are."
        )
    return tuple(_probability(item, f"{key}, {owner} {i}") for i, item in enumerate(items, 1))


def link_chains(value: object) -> tuple[Chain, ...]:
    """Each link's own chain, from the key `visibility`."""
    items = _as_list(value)
    if items is None:
        return (_link_chain(value, "visibility"),) * 2
    if not 2 <= len(items) <= MOST_SIMULATED_LINKS:
        raise InputError(
            f"visibility: {len(items)} entries. Give one number or one 2 x 2 matrix per link, "
            f"for 2 to {MOST_SIMULATED_LINKS} links."
        )
    return tuple(_link_chain(item, f"visibility, link {i}") for i, item in enumerate(items, 1))


def joint_chain(value: object) -> Chain:
    """The chain of all links together, from the key `joint_visibility`."""
    size = len(_as_list(value) or ())
    if size not in [2**links for links in range(2, MOST_LINKS + 1)]:
        raise InputError(
            f"joint_visibility: {size} rows. Give 4 for two links, 8 for three, and so on, "
            f"up to {MOST_LINKS} links."
        )
    return _chain(value, "joint_visibility", size)


def _link_chain(value: object, place: str) -> Chain:
    if _as_list(value) is not None:
        return _chain(value, place, 2)
    visible = _probability(value, place)
    row = (1 - visible, visible)
    return (row, row)


def _chain(matrix: object, place: str, size: int) -> Chain:
    rows = [_as_list(row) or () for row in _as_list(matrix) or ()]
    if len(rows) != size or any(len(row) != size for row in rows):
        raise InputError(f"{place}: not a {size} x {size} matrix. Give {size} rows of {size}.")
    return tuple(_row(row, f"{place}, row {i}") for i, row in enumerate(rows, 1))


def _row(row: Sequence[object], place: str) -> tuple[Fraction, ...]:
    entries = [_probability(entry, place) for entry in row]
    excess = sum(entries, Fraction(-1))
    if abs(excess) > _ROUNDING:
        raise InputError(
            f"{place}: sums to {float(excess + 1)!r}, not 1. Correct an entry; "
            'a fraction can be written as "1/3".'
        )
    largest = entries.index(max(entries))
    entries[largest] -= excess
    return tuple(entries)


def _probability(value: object, place: str) -> Fraction:
    number = probability(value, place)
    if 0 < min(number, 1 - number) < _SMALLEST_PROBABILITY:
        # Products of such numbers would underflow, and the rounding allowance assumes none do.
        raise InputError(
            f"{place}: {excerpt(value)} is within 1e-18 of 0 or 1, which is too near to compute "
            f"with. Write {round(number)}."
        )
    return number


def _as_list(value: Any) -> Sequence[object] | None:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else None
