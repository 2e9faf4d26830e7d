"""Bellman's inequalities for the layers that a witness stores, in exact rationals.

docs/proofs.md gives the argument. Each function returns a floor, or raises `Refuted`.
"""

from collections.abc import Iterator

import numpy as np

from aoecheck.support.progress import progress
from aoecheck.verification.checker.arithmetic import MISSING, Array
from aoecheck.verification.checker.choices import Choices
from aoecheck.verification.checker.claims import Floor
from aoecheck.verification.checker.costs import Cost
from aoecheck.verification.checker.lookahead import Lookahead, brought, nothing_after
from aoecheck.verification.checker.plans import FOR_EVER, Plan
from aoecheck.verification.checker.slot import aoe_after
from aoecheck.verification.checker.verdicts import Refuted
from aoecheck.verification.checker.witnesses import Reset, Values

_START = 0  # its position; its AoE is the top


class Inequalities:
    """Of one cost and one witness, for every action or for a plan's."""

    def __init__(self, choices: Choices, plan: Plan | None, cost: Cost, values: Values) -> None:
        self.choices = choices
        self.plan = plan
        self.cost = cost
        self.values = values
        self._name = choices.positions.name
        self._cap = choices.positions.rules.scenario.max_age
        # With no cap, the AoE's cost rises for ever, and so must the bias.
        self._has_tail = self._cap is None and cost.per_aoe != 0

    def average(self) -> Floor:
        """A floor on the long-run average from the start: gain + bias <= cost + the next bias.

        For a short witness it holds only once `descend` has confirmed the layers below.
        """
        values = self.values
        start = self._name(_START, values.top)
        self._require_steady_top()
        if values.bias[-1, _START] is MISSING:
            raise Refuted(f"the witness has no value for the start, {start}")
        past_top = values.bias[-1]
        if self._has_tail:
            self._require_waits(values.slope, Cost(per_slot=self.cost.per_aoe), "slope's")
            past_top = past_top + values.slope
        if values.gain is not None:
            self._require_gains(values.gain, past_top)
            return Floor(values.gain[-1, _START], start)
        floors = []
        for aoe, given, residuals in self._residuals(past_top):
            least = residuals.argmin()
            floors.append(Floor(residuals[least], self._name(given[least], aoe)))
        if values.short is not None:
            floors.append(Floor(values.short.gain, f"the sweep down from {start}"))
        return min(floors)

    def totals(self) -> Array:
        """By position: a floor on the expected cost up to the first delivery, or MISSING.

        Until then the AoE stays at its highest, so only the top layer matters.
        """
        self._require_waits(self.values.bias[-1], self.cost, "wait's")
        return self.values.bias[-1]

    def fixed_part(self) -> Array:
        """What attempts and deliveries bring, the bias that follows a delivery included."""
        return brought(self.choices, self.cost, self._after_delivery(self.values.bias, True))

    def _require_steady_top(self) -> None:
        """The top layer is the cap's, or else it stands for every higher AoE."""
        top = self.values.top
        if top == self._cap:
            return
        end = f"the witness ends at {self._name(_START, top)}"
        if self._cap is not None and (top > self._cap or self.cost.per_aoe != 0):
            raise Refuted(f"{end}, and not at the cap")
        if top < self.cost.steady_aoe or (self.plan and top < self.plan.steady_aoe):
            raise Refuted(f"{end}, but the cost or the policy still changes above that")

    def _require_waits(self, waits: Array, cost: Cost, whose: str) -> None:
        """wait <= cost + the next wait, which a delivery ends, wherever the top has a bias."""
        fixed = brought(self.choices, cost, nothing_after(self.choices))
        highest = self._cap or FOR_EVER - 1
        following = Lookahead(self.choices, self.plan, fixed)(waits, highest) + cost.per_slot
        holds = (waits != MISSING) & (waits <= following)
        self._require(holds | (self.values.bias[-1] == MISSING), f"the {whose} inequality fails")

    def _require_gains(self, gain: Array, past_top: Array) -> None:
        """The gain is never expected to fall, and no residual is below it."""
        fixed = brought(self.choices, Cost(), self._after_delivery(gain, False))
        lookahead = Lookahead(self.choices, self.plan, fixed)
        for aoe, given, residuals in self._residuals(past_top):
            layer = aoe - self.values.first
            own = gain[layer, given]
            following = lookahead(gain[min(layer + 1, len(gain) - 1)], aoe)[given]
            holds = (own != MISSING) & (own <= following) & (own <= residuals)
            if not holds.all():
                where = self._name(given[holds.argmin()], aoe)
                raise Refuted(f"the gain's inequalities fail at {where}")

    def _residuals(self, past_top: Array) -> Iterator[tuple[int, Array, Array]]:
        """By AoE: the positions that have a bias, and their least cost + next bias - bias."""
        values = self.values
        lookahead = Lookahead(self.choices, self.plan, self.fixed_part())
        following = past_top
        for aoe in range(values.top, values.first - 1, -1):
            progress("Checking the inequalities", values.top - aoe, len(values.bias))
            bias = values.bias[aoe - values.first]
            given = np.flatnonzero(bias != MISSING)
            if len(given):
                ahead = lookahead(following, aoe)[given]
                if (is_missing := ahead == MISSING).any():
                    raise Refuted(
                        f"{self._name(given[is_missing.argmax()], aoe)} leads to a state with no "
                        "witness, or the policy has no allowed action there"
                    )
                yield aoe, given, ahead + self.cost.of_aoe(aoe) - bias[given]
            following = bias

    def _after_delivery(self, table: Array, is_bias: bool) -> Array:
        """[delivery, pattern]: the entries of a table by [layer, position] that follow it."""
        values = self.values
        positions = self.choices.positions
        by_memory = table.reshape(len(table), *positions.shape)
        slopes = values.slope.reshape(positions.shape)
        found = np.full(nothing_after(self.choices).shape, MISSING)
        for number, (memory, age) in enumerate(self.choices.deliveries):
            aoe = aoe_after(positions.rules.variant, age)
            if aoe > values.top and is_bias and self._has_tail:
                found[number] = by_memory[-1, memory] + slopes[memory] * (aoe - values.top)
            elif aoe >= values.first:
                found[number] = by_memory[min(aoe, values.top) - values.first, memory]
            elif values.short is not None:
                found[number] = values.short.resets.get(Reset(aoe, memory), MISSING)
        return found

    def _require(self, holds: Array, failure: str) -> None:
        if not holds.all():
            raise Refuted(f"{failure} at {self._name(int(holds.argmin()), self.values.top)}")
