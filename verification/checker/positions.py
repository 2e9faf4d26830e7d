"""The positions that a certificate lists. A position is a state without its AoE."""

from dataclasses import dataclass

import numpy as np

from aoecheck.support.errors import InputError
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.fields import Field
from aoecheck.verification.checker.rules import Memory, Pattern, Rules
from aoecheck.verification.checker.stored_arrays import shape_of, wholes
from aoecheck.verification.checker.verdicts import Refuted


@dataclass(frozen=True, eq=False)
class Positions:
    """Each memory with each pattern: position number = memory number * patterns + pattern number.

    The first is the start, with nothing held and nothing visible.
    """

    rules: Rules
    memories: list[Memory]
    patterns: list[Pattern]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.memories), len(self.patterns)

    def __len__(self) -> int:
        return len(self.memories) * len(self.patterns)

    def name(self, position: int, aoe: int | None = None) -> str:
        memory, pattern = divmod(position, len(self.patterns))
        return self.rules.state_name(self.patterns[pattern], self.memories[memory], aoe)


def read_positions(field: Field, rules: Rules) -> Positions:
    if isinstance(field.value, dict):
        field.allow("patterns", "counts", "segments")
        patterns = [_pattern(entry, rules) for entry in field["patterns"].entries()]
        memories = _packed_memories(field)
    else:
        memories, patterns = _listed(field, rules)
    if len(set(memories)) != len(memories) or len(set(patterns)) != len(patterns):
        raise InputError("a position is listed twice")
    if not memories or not patterns or memories[0] or any(patterns[0]):
        raise InputError("the positions must begin with the start: nothing visible or held")
    for memory in memories:
        if len(memory) > rules.links:
            raise Refuted(f"a memory has {len(memory):,} segments, on {rules.links} links")
        if not rules.can_hold(memory):
            raise Refuted(f"the {rules.state_name(patterns[0], memory)} is not of this scenario")
    return Positions(rules, memories, patterns)


def _pattern(field: Field, rules: Rules) -> Pattern:
    digits = field.text()
    if len(digits) != rules.links or not set(digits) <= {"0", "1"}:
        raise field.wrong(f"a 0 or a 1 for each of the {rules.links} links")
    return tuple(map(int, digits))


def _listed(field: Field, rules: Rules) -> tuple[list[Memory], list[Pattern]]:
    """From one entry for each position."""
    pairs = []
    for entry in field.entries():
        entry.allow("visible", "memory")
        segments = []
        for segment in entry["memory"].entries():
            left, right, age = (number.whole() for number in segment.entries(3))
            segments.append((left, right, age))
        pairs.append((tuple(segments), _pattern(entry["visible"], rules)))
    memories = list(dict.fromkeys(memory for memory, _ in pairs))
    patterns = list(dict.fromkeys(pattern for _, pattern in pairs))
    is_whole = len(pairs) == len(memories) * len(patterns)
    if not is_whole or pairs != [(memory, pattern) for memory in memories for pattern in patterns]:
        raise InputError("the positions must be each memory in turn, with the same patterns")
    return memories, patterns


def _packed_memories(field: Field) -> list[Memory]:
    counts = read_counts(field["counts"])
    segments = wholes(field["segments"], (int(counts.sum()), 3)).tolist()
    ends = np.cumsum(counts).tolist()
    return [
        tuple(map(tuple, segments[end - count : end]))
        for end, count in zip(ends, counts.tolist(), strict=True)
    ]


def read_counts(field: Field) -> Array:
    """A packed vector of any length."""
    shape = shape_of(field)
    if len(shape) != 1:
        raise field.wrong("a packed vector")
    return wholes(field, shape)
