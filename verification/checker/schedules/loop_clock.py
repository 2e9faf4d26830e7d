"""Which states of a schedule are worth a value in each slot.

Nothing here needs trust for a bound: a sweep that meets a state left out gives no bound at all.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoecheck.models.repeater.schedules.schedule import Schedule
from aoecheck.support.limits import require_memory
from aoecheck.verification.checker.arithmetic import Array

# By link: for how many slots just before this one it was hidden, or served by another satellite.
# The count stops at cutoff + 1. A pair over that link must have been held for at least as long.
Hidden = tuple[int, ...]


class Span(NamedTuple):
    """Slots in a row, of one stretch and with the same counts."""

    first: int
    end: int
    stretch: int
    hidden: Hidden
    hands_over: bool  # whether all that is held is lost after its last slot


def spans_in(schedule: Schedule, cutoff: int) -> list[Span]:
    """The whole loop, in order. The counts at its start come from its end, so go round twice."""
    long = cutoff + 1
    names = [stretch.satellite for stretch in schedule.stretches]
    hidden = (long,) * schedule.links
    satellite = next((name for name in reversed(names) if name), None)
    for _ in range(2):
        spans = []
        slot = 0
        for number, stretch in enumerate(schedule.stretches):
            satellite = names[number] or satellite
            following = names[(number + 1) % len(names)] or satellite
            end = slot + stretch.slots
            while slot < end:
                counts = zip(hidden, stretch.entries, strict=True)
                after = tuple(0 if entry > 0 else min(count + 1, long) for count, entry in counts)
                last = end if after == hidden else slot + 1
                hands_over = last == end and following != satellite
                spans.append(Span(slot, last, number, hidden, hands_over))
                hidden = (long,) * schedule.links if hands_over else after
                slot = last
    return spans


class Columns:
    """The AoEs in each slot: those below the top to which some delivery can lead, and the top."""

    def __init__(self, spans: list[Span], cutoff: int, fresh_aoes: Array, top: int) -> None:
        self.top = top
        self._lowest = int(fresh_aoes.min(initial=top))
        self._offsets = np.zeros(0, dtype=int)  # an AoE less its slot, which waiting leaves alone
        able = _joined(span for span in spans if max(span.hidden) <= cutoff)
        if self._lowest < top and able:
            loop = spans[-1].end
            oldest = int(fresh_aoes.max())
            laps = range(-(oldest // loop) - 1, top // loop + 2)
            count = len(laps) * sum(end - first + oldest for first, end in able)
            require_memory(32 * count, count, "Check it on a larger machine")
            ranges = [np.arange(self._lowest - end, oldest - first) for first, end in able]
            in_one_loop = np.unique(np.concatenate(ranges))
            self._offsets = np.unique(in_one_loop + loop * np.array(laps)[:, None])

    def at(self, slot: int) -> Array:
        first, end = self._offsets.searchsorted((self._lowest - slot, self.top - slot))
        aoes = np.empty(end - first + 1, dtype=int)
        aoes[:-1] = self._offsets[first:end] + slot
        aoes[-1] = self.top
        return aoes

    def most(self) -> int:
        ends = self._offsets.searchsorted(self._offsets + self.top - self._lowest)
        return int((ends - np.arange(len(ends))).max(initial=0)) + 1


def _joined(spans: Iterator[Span]) -> list[tuple[int, int]]:
    ranges: list[tuple[int, int]] = []
    for span in spans:
        first = ranges.pop()[0] if ranges and ranges[-1][1] == span.first else span.first
        ranges.append((first, span.end))
    return ranges
