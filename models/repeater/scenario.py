"""The validated description of a repeater chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any, Self

from aoecheck.support.decimals import positive_number, probability, whole_number, written
from aoecheck.support.errors import InputError, excerpt, suggestion

Chain = tuple[tuple[Fraction, ...], ...]

MOST_LINKS = 8
# A row that floating point computed, such as [1 - 0.7, 0.7], misses 1 by about this much.
_ROUNDING = Fraction(1, 10**15)
_SMALLEST_PROBABILITY = Fraction(1, 10**18)


@dataclass(frozen=True, init=False, repr=False)
class Scenario:
    """A chain of two or more links. Probabilities are kept as exact fractions.

    Args:
        p_link: the chance that a request succeeds; one number, or one per link.
        p_swap: the chance that a swap succeeds; one number, or one per repeater.
        cutoff: the oldest age at which a link is still held.
        max_age: the cap on the AoE, or None for no cap.
        visibility: one 2 x 2 matrix per link; rows are from, 0 is hidden and 1 is visible.
        joint_visibility: instead, one matrix over the patterns 00, 01, 10, 11, first link first.
        coherence_time: in slots; a pair delivered at age m has fidelity exp(-m / coherence_time).
        slot_seconds: the length of a slot, to show results in seconds as well.
    """

    p_link: tuple[Fraction, ...]
    p_swap: tuple[Fraction, ...]
    cutoff: int
    max_age: int | None
    visibility: tuple[Chain, ...] | None
    joint_visibility: Chain | None
    coherence_time: Fraction | None
    slot_seconds: Fraction | None

    def __init__(
        self,
        p_link: Any,
        p_swap: Any,
        cutoff: int,
        max_age: int | None = None,
        visibility: Any = None,
        joint_visibility: Any = None,
        coherence_time: Any = None,
        slot_seconds: Any = None,
    ) -> None:
        links, separate, joint = _visibility(visibility, joint_visibility)
        values = {
            "p_link": _probabilities(p_link, "p_link", links, "link"),
            "p_swap": _probabilities(p_swap, "p_swap", links - 1, "repeater"),
            "cutoff": whole_number(cutoff, "cutoff", 1),
            "max_age": None if max_age is None else whole_number(max_age, "max_age", 1),
            "visibility": separate,
            "joint_visibility": joint,
        }
        for key, value in (("coherence_time", coherence_time), ("slot_seconds", slot_seconds)):
            values[key] = None if value is None else positive_number(value, key)
        for key, value in values.items():
            object.__setattr__(self, key, value)

    @property
    def links(self) -> int:
        return len(self.p_link)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """From the keys of a scenario file."""
        for key in values:
            if key not in KEYS:
                raise InputError(f"unknown key {excerpt(key)}. {suggestion(key, KEYS)}")
        for key, example in (("p_link", 0.3), ("p_swap", 0.8), ("cutoff", 5)):
            if values.get(key) is None:
                raise InputError(f"{key} is missing. Add a line such as: {key} = {example}")
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a scenario file, with values that read back exactly."""
        values = {key: getattr(self, key) for key in KEYS if getattr(self, key) is not None}
        for key in ("p_link", "p_swap"):
            if len(set(values[key])) == 1:
                values[key] = values[key][0]
        return {key: _written(value) for key, value in values.items()}

    def replace(self, **changes: Any) -> Self:
        """A copy with some keys changed. Either kind of visibility replaces the other."""
        values = self.to_dict()
        if any(changes.get(key) is not None for key in _VISIBILITY_KEYS):
            values = {key: value for key, value in values.items() if key not in _VISIBILITY_KEYS}
        return self.from_dict(values | changes)

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"


KEYS = tuple(field.name for field in fields(Scenario))
_VISIBILITY_KEYS = ("visibility", "joint_visibility")


def default_scenario() -> Scenario:
    """The paper's first scenario, at p_link 0.3, cutoff 5 and cap 30."""
    sky = [[0.3, 0.7], [0.3, 0.7]]
    return Scenario(p_link=0.3, p_swap=0.8, cutoff=5, max_age=30, visibility=[sky, sky])


def _written(value: Any) -> Any:
    return [_written(item) for item in value] if isinstance(value, tuple) else written(value)


def _as_list(value: Any) -> Sequence[Any] | None:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else None


def _probability(value: Any, place: str) -> Fraction:
    number = probability(value, place)
    if 0 < min(number, 1 - number) < _SMALLEST_PROBABILITY:
        # Products of such numbers would underflow, and the rounding allowance assumes none do.
        raise InputError(
            f"{place}: {excerpt(value)} is within 1e-18 of 0 or 1, which is too near to compute "
            f"with. Write {round(number)}."
        )
    return number


def _probabilities(value: Any, key: str, count: int, owner: str) -> tuple[Fraction, ...]:
    items = _as_list(value)
    if items is None:
        return (_probability(value, key),) * count
    if len(items) != count:
        raise InputError(
            f"{key}: {len(items)} numbers for {count} {owner}(s). "
            f"Give one number, or one per {owner}."
        )
    return tuple(_probability(item, f"{key}, {owner} {i}") for i, item in enumerate(items, 1))


def _visibility(separate: Any, joint: Any) -> tuple[int, tuple[Chain, ...] | None, Chain | None]:
    if (separate is None) == (joint is None):
        raise InputError(
            "give exactly one of visibility and joint_visibility, such as: "
            "visibility = [[[0.3, 0.7], [0.3, 0.7]], [[0.3, 0.7], [0.3, 0.7]]]"
        )
    if joint is not None:
        size = len(_as_list(joint) or ())
        if size not in [2**links for links in range(2, MOST_LINKS + 1)]:
            raise InputError(
                f"joint_visibility: {size} rows. Give 4 for two links, 8 for three, and so on, "
                f"up to {MOST_LINKS} links."
            )
        return size.bit_length() - 1, None, _chain(joint, "joint_visibility", size)
    matrices = _as_list(separate) or ()
    if not 2 <= len(matrices) <= MOST_LINKS:
        raise InputError(
            f"visibility: {len(matrices)} matrices. Give one 2 x 2 matrix per link, "
            f"for 2 to {MOST_LINKS} links."
        )
    chains = tuple(_chain(m, f"visibility, link {i}", 2) for i, m in enumerate(matrices, 1))
    return len(chains), chains, None


def _chain(matrix: Any, place: str, size: int) -> Chain:
    rows = [_as_list(row) or () for row in _as_list(matrix) or ()]
    if [len(row) for row in rows] != [size] * size:
        raise InputError(f"{place}: not a {size} x {size} matrix. Give {size} rows of {size}.")
    return tuple(_row(row, f"{place}, row {i}") for i, row in enumerate(rows, 1))


def _row(row: Sequence[Any], place: str) -> tuple[Fraction, ...]:
    entries = [_probability(entry, place) for entry in row]
    excess = sum(entries, Fraction(-1))
    if abs(excess) > _ROUNDING:
        raise InputError(
            f"{place}: sums to {float(excess + 1)!r}, not 1. Correct an entry; "
            'a fraction can be written as "1/3".'
        )
    entries[entries.index(max(entries))] -= excess
    return tuple(entries)
