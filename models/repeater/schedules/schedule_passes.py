"""The passes of a schedule, and a small scenario that is made of one of them."""

from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

from aoecheck.models.repeater.scaled_down import scaled_down
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.schedules.schedule import Schedule, Stretch

_MOST_PARTS = 4  # of a scaled-down pass
_PART_SLOTS = 2
_LEAST_ENTRY = Fraction(2, 5)


class Pass(NamedTuple):
    """Slots in a row in which one satellite has a station at an end of the chain in view."""

    first_slot: int
    stretches: tuple[Stretch, ...]
    satellite: str | None

    @property
    def slots(self) -> int:
        return sum(stretch.slots for stretch in self.stretches)

    @property
    def shared_slots(self) -> int:
        """Those in which every link is visible."""
        return sum(stretch.slots for stretch in self.stretches if all(stretch.entries))


def passes_of(schedule: Schedule) -> list[Pass]:
    """A pass that runs over the end of the loop counts as two."""

    def kind(number: int) -> tuple[bool, str | None]:
        entries = schedule.stretches[number].entries
        return bool(entries[0] or entries[-1]), schedule.owners[number]

    passes = []
    for (in_view, satellite), group in groupby(range(len(schedule.stretches)), kind):
        if in_view:
            numbers = list(group)
            stretches = schedule.stretches[numbers[0] : numbers[-1] + 1]
            passes.append(Pass(schedule.starts[numbers[0]], stretches, satellite))
    return passes


def best_pass(schedule: Schedule) -> Pass | None:
    """The one in which all links are visible together for longest."""
    return max(passes_of(schedule), key=lambda one: (one.shared_slots, one.slots), default=None)


def one_small_pass(scenario: Scenario) -> Scenario | None:
    """The best pass in a few slots and with likely links, then an outage, under the same rules."""
    assert scenario.schedule is not None
    chosen = best_pass(scenario.schedule)
    if chosen is None:
        return None
    small = scaled_down(scenario.replace(visibility=[1] * scenario.links))
    parts = [list(group) for _, group in groupby(chosen.stretches, lambda row: row.visible)]
    fullest = max(range(len(parts)), key=lambda part: sum(parts[part][0].visible))
    first = max(fullest - 1, 0)
    stretches: list[list[object]] = []
    for part in parts[first : first + _MOST_PARTS]:
        samples = [part[0], part[len(part) // 2], part[-1]] if all(part[0].entries) else part[:1]
        for sample in samples:
            entries = sample.exact_entries[: small.links]
            likely = [max(round(entry, 2), _LEAST_ENTRY) if entry else 0 for entry in entries]
            stretches.append([_PART_SLOTS, *likely, None])
    if not chosen.shared_slots:
        stretches.append([_PART_SLOTS, *[1] * small.links, None])
    if any(scenario.schedule.handovers):
        stretches[0][-1] = "first"
        stretches.append([2 * _PART_SLOTS, *[1] * small.links, "second"])
    stretches.append([small.cutoff + 3, *[0] * small.links, None])
    return small.replace(schedule=stretches)
