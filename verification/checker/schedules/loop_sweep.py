"""Backward induction over a schedule's slots, in floats that are only ever too low.

Each number is lowered when it is stored, by a share of itself that exceeds the rounding of any sum
in which it then takes part. A state that is left out has the value -inf, which spreads to every
state that can reach it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoecheck.models.repeater.schedules.schedule import Schedule
from aoecheck.support.progress import progress
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.schedules.loop_clock import Columns, Hidden, Span
from aoecheck.verification.checker.schedules.loop_policy import InForce, TimedPolicy
from aoecheck.verification.checker.schedules.loop_stages import Stage, Stages

LEFT_OUT = -math.inf
_OTHER_ROUNDINGS = 8  # of the chances, the costs and the lowering itself


class Layer(NamedTuple):
    """The values of one slot, less `level`.

    Above the top they rise by a slope, which is `LoopSweep.slope_base` plus the last column.
    """

    slot: int
    hidden: Hidden
    aoes: Array
    table: Array  # [live memory and one that is left out, AoE and the slope]
    level: float = 0.0


@dataclass(frozen=True, kw_only=True)
class LoopSweep:
    schedule: Schedule
    spans: list[Span]
    stages: Stages
    columns: Columns
    policy: TimedPolicy | None  # None for the least over all actions
    move_costs: Array
    per_aoe: float
    is_capped: bool  # If so, the AoE stops at the top, and the slope plays no part in the values.
    slope_base: float
    slope_end: float  # the last column's value after a delivery
    share: float  # by which each number is lowered

    def lowered(self, numbers: Array | float) -> Array:
        return numbers - self.share * np.abs(numbers)

    def layer(self, slot: int, values: Array, slopes: Array) -> Layer:
        table = np.vstack(
            [np.column_stack([values, slopes]), np.full(values.shape[1] + 1, LEFT_OUT)]
        )
        hidden = next(span.hidden for span in self.spans if span.first <= slot < span.end)
        return Layer(slot, hidden, self.columns.at(slot), self.lowered(table))

    def lap(self, later: Layer) -> tuple[Layer, Layer]:
        """The layers of slot 0, and of the same slot one loop earlier."""
        cut = later.slot
        start = self._back_to(0, later)
        return start, self._back_to(cut, start._replace(slot=self.schedule.slots))

    def _back_to(self, first: int, later: Layer) -> Layer:
        stretch = None
        for span in self._spans_between(first, later.slot):
            visible = self.schedule.stretches[span.stretch].visible
            if not any(visible) and len(self.stages.live(span.hidden)) == 1:
                later = self._over_outage(span, later)
                continue
            if span.stretch != stretch:
                stretch = span.stretch
                weights = self.stages.weights(self.schedule.stretches[stretch])
            pattern = self.stages.patterns.index(visible)
            stage = None
            for slot in range(span.end - 1, span.first - 1, -1):
                if slot % 256 == 0:
                    progress("Checking the loop", self.schedule.slots - slot, self.schedule.slots)
                if stage is None or slot == span.end - 2:  # The last slot leads out of the span.
                    hands_over = span.hands_over and stage is None
                    kind = (pattern, span.hidden, later.hidden, hands_over, weights.possible)
                    stage = self.stages.stage(*kind)
                    stage.stay.data[:] = weights.by_luck[stage.stay_luck]
                    stage.deliver.data[:] = weights.by_luck[stage.deliver_luck]
                    lines = None
                if self.policy and (lines is None or slot < lines.first_slot):
                    lines = self.policy.in_force(stage, pattern, slot)
                aoes = self.columns.at(slot)
                table = self._step(stage, lines, aoes, later)
                later = Layer(slot, span.hidden, aoes, table, later.level)
        return later

    def _spans_between(self, first: int, end: int) -> Iterator[Span]:
        """Backwards."""
        for span in reversed(self.spans):
            if max(span.first, first) < min(span.end, end):
                hands_over = span.hands_over and span.end <= end
                yield span._replace(
                    first=max(span.first, first), end=min(span.end, end), hands_over=hands_over
                )

    def _looked_up(self, later: Layer, targets: Array | slice, aoes: Array) -> Array:
        """The values of these states, where an AoE may be above the top."""
        top = self.columns.top
        counted = np.minimum(aoes, top)
        column = later.aoes.searchsorted(counted)
        values = later.table[targets, column]
        values[..., later.aoes[column] != counted] = LEFT_OUT
        above = np.flatnonzero(aoes > top)
        if len(above) and not self.is_capped:
            rests = (
                later.table[:, -1:]
                if isinstance(targets, slice)
                else later.table[targets[above], -1]
            )
            rises = (aoes[above] - top) * self.lowered(self.slope_base + rests)
            values[..., above] = self.lowered(values[..., above] + rises)
        return values

    def _step(self, stage: Stage, lines: InForce | None, aoes: Array, later: Layer) -> Array:
        ahead = np.empty((len(later.table), len(aoes) + 1))
        ahead[:, :-1] = self._looked_up(later, slice(None), aoes + 1)
        ahead[:, -1] = later.table[:, -1]
        by_move = stage.stay @ ahead
        costs = self.move_costs[stage.moves]
        if len(stage.landing_aoe):
            landings = np.full((len(stage.landing_aoe), 2), self.slope_end)
            landings[:, 0] = self._looked_up(later, stage.landing_target, stage.landing_aoe)
            landed = stage.deliver @ landings
            costs += landed[:, 0]
            by_move[:, -1] += landed[:, 1]
        by_move[:, :-1] += costs[:, None]

        with_slope = np.append(aoes, aoes[-1])
        if lines is None:
            chosen = by_move[stage.options].min(axis=0)
        else:
            holds = (lines.from_aoe <= with_slope) & (with_slope < lines.until_aoe)
            terms = np.where(holds, lines.chance * by_move[lines.move], 0.0)
            chosen = np.add.reduceat(terms, lines.starts)
        with_slope[-1] = 1  # One more slot of AoE costs `per_aoe`.
        table = np.full((len(chosen) + 1, len(with_slope)), LEFT_OUT)
        table[:-1] = self.lowered(chosen + self.lowered(self.per_aoe * with_slope))
        return table

    def _over_outage(self, span: Span, later: Layer) -> Layer:
        """With nothing held or visible, all that happens is that the AoE rises. What the values
        have in common is moved to the level, which keeps their rounding small."""
        slots = span.end - span.first
        aoes = self.columns.at(span.first)
        rising = np.minimum(self.columns.top - aoes, slots) if self.is_capped else slots
        totals = rising * (aoes + (rising - 1) / 2) + (slots - rising) * float(self.columns.top)
        ahead = self._looked_up(later, slice(None), aoes + slots)[0]
        values = self.lowered(ahead + self.lowered(self.per_aoe * totals))
        common = values[0] if math.isfinite(values[0]) else 0.0
        table = np.full((2, len(aoes) + 1), LEFT_OUT)
        table[0, :-1] = self.lowered(values - common)
        table[0, -1] = self.lowered(later.table[0, -1] + self.lowered(self.per_aoe * slots))
        return Layer(
            span.first, span.hidden, aoes, table, float(self.lowered(later.level + common))
        )


def lowering_share(stages: Stages) -> float:
    """Twice the relative error of one step's sums."""
    return 2 * (stages.longest_sum + _OTHER_ROUNDINGS) * 2.0**-53
