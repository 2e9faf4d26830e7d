"""A policy table's rows, with or without the column `from_slot`, as a policy on a schedule."""

from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

import numpy as np

from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_file import CLOCK_COLUMN, ranges_of
from aoecheck.models.repeater.policy_rows import ONWARD, Row, read_rows
from aoecheck.models.repeater.schedules.schedule_policy import Lines, SchedulePolicy
from aoecheck.support.decimals import whole_number
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, Rationals
from aoecheck.support.tables import Table

_NOT_GIVEN = 0  # the code of the chance 1 on a line that no row gave


class ReadPolicy(NamedTuple):
    policy: SchedulePolicy  # It acts as `wur` does where the table has no row.
    is_guessed: Array  # by line: whether that is so
    warnings: list[str]


def timed_policy(path: str, table: Table, kernel: Kernel) -> ReadPolicy:
    """Of a state's rows, those with the latest `from_slot` that has come apply."""
    assert kernel.scenario.schedule is not None
    slots = _first_slots(path, table)
    rows = sorted(
        read_rows(path, table, kernel), key=lambda row: (row.position, slots[row.line], row)
    )
    if not rows:
        raise InputError(f"{path}: no row is for a state of this scenario. Check both files.")
    highest = max(row.low if row.high == ONWARD else row.high for row in rows)
    wur = Baseline("wur").options(kernel).ravel().tolist()
    found = {(position, 0): [(1, option, _NOT_GIVEN)] for position, option in enumerate(wur)}
    chances: dict[Fraction, int] = {}

    def rule_of(row: Row) -> tuple[int, int]:
        return row.position, slots[row.line]

    for (position, slot), group in groupby(rows, rule_of):
        rule = found[position, slot] = []
        for _, low, _, lottery in ranges_of(path, list(group)):
            if low <= highest and not lottery:
                rule.append((low, wur[position], _NOT_GIVEN))
            elif low <= highest:
                rule += [(low, o, chances.setdefault(p, len(chances) + 1)) for o, p in lottery]
    listed = [(*place, *line) for place, rule in found.items() for line in rule]
    positions, from_slot, from_aoe, options, codes = np.array(listed).T
    chance = Rationals.coded(codes, [1, *chances])
    lines = Lines(positions, from_slot, from_aoe, options, chance).in_order()

    warnings = []
    loop = kernel.scenario.schedule.slots
    if max(slots.values()) >= loop:
        warnings.append(f"{path}: rows from beyond the loop's {loop:,} slots were not used.")
    if highest != kernel.scenario.max_age and any(row.high == highest for row in rows):
        warnings.append(f"{path} ends at the AoE {highest}; those rows were used above it too.")
    return ReadPolicy(SchedulePolicy(kernel, lines), lines.chance.codes == _NOT_GIVEN, warnings)


def _first_slots(path: str, table: Table) -> dict[int, int]:
    """By line of the file."""
    if CLOCK_COLUMN not in table.header:
        return {line: 0 for line, _ in table.rows}
    column = table.header.index(CLOCK_COLUMN)
    known: dict[str, int] = {}
    for line, cells in table.rows:
        if cells[column] not in known:
            place = f"{path}, line {line}, {CLOCK_COLUMN}"
            slot = whole_number(cells[column].removesuffix(",0").removesuffix(",00"), place, 0)
            known[cells[column]] = min(slot, 2**60)
    return {line: known[cells[column]] for line, cells in table.rows}
