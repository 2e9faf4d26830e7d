"""A schedule in the PRISM language: a clock, and what each of its slots holds."""

from collections.abc import Sequence
from itertools import groupby

from aoecheck.exporters.prism_text import Command, Lines, all_of, literal, module
from aoecheck.exporters.vocabulary import Vocabulary
from aoecheck.models.repeater.schedules.schedule import Schedule
from aoecheck.support.errors import InputError

MOST_WHOLE = 2**31 - 2  # PRISM's integers have 32 bits.

Step = tuple[int, str]  # from this slot on, this value


def clock_parts(words: Vocabulary, schedule: Schedule) -> tuple[Lines, list[Lines]]:
    """The constants and the modules, as for a sky."""
    if schedule.slots > MOST_WHOLE:
        raise InputError(
            f"schedule: PRISM cannot count its {schedule.slots:,} slots. Use longer slots."
        )
    lines = [
        "// The schedule. Each formula reads the clock: whether a link is visible, and the entry",
        "// by which its chance is multiplied.",
    ]
    entries = [stretch.exact_entries for stretch in schedule.stretches]
    for link, name in enumerate(words.link_names):
        steps = list(zip(schedule.starts, (row[link] for row in entries), strict=False))
        visible = [(slot, "1" if entry else "0") for slot, entry in steps]
        factors = [(slot, literal(entry)) for slot, entry in steps]
        lines.append(f"formula v{name} = {_lookup(visible)};")
        lines.append(f"formula entry_{name} = {_lookup(factors)};")
        lines.append(f"formula {words.link_chance(link)} = {words.p_link(link)}*entry_{name};")
    if words.has_handovers:
        lines.append("// Whether the next slot is another satellite's, so that all held is lost.")
        lines.append(f"formula handover = {_lookup(_handover_steps(schedule))};")
    commands = (
        Command(
            words.name(action),
            all_of(map(words.is_visible, action.requests)),
            "(slot'=slot<SLOTS-1 ? slot+1 : 0)",
        )
        for action in words.actions
    )
    lines.append("// The clock goes round the loop. A link can only be requested while visible.")
    lines += module("clock", ["slot : [0..SLOTS-1] init 0;"], commands)
    return [f"const int SLOTS = {schedule.slots}; // in the schedule's loop"], [lines]


def _handover_steps(schedule: Schedule) -> list[Step]:
    values = {0: "false"}
    for end, hands_over in zip(schedule.starts[1:], schedule.handovers, strict=True):
        if hands_over:
            values[end - 1] = "true"
            values[end] = "false"
    return [step for step in sorted(values.items()) if step[0] < schedule.slots]


def _lookup(steps: Sequence[Step]) -> str:
    return _bisection([next(run) for _, run in groupby(steps, lambda step: step[1])])


def _bisection(steps: Sequence[Step]) -> str:
    """Balanced, since parsers give up on a long chain of conditions."""
    if len(steps) == 1:
        return steps[0][1]
    middle = len(steps) // 2
    gap = "\n  " if 4 < len(steps) <= 8 else ""
    earlier = _bisection(steps[:middle])
    return f"{gap}(slot<{steps[middle][0]} ? {earlier} : {_bisection(steps[middle:])})"
