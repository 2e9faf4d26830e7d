"""The states in which a policy loses most, as users see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from aoecheck.models.policy import Decision, State
from aoecheck.support.display import Section


@dataclass(frozen=True, kw_only=True)
class Loss:
    """States that differ only in their AoE or their slot, in which a policy makes one mistake.

    Attributes:
        visible: for each link, whether it is visible.
        segments: each held pair as (left, right, age), with nodes from 1 and the age in slots.
        first_aoe: the lowest AoE at which the mistake is made, in slots.
        last_aoe: the highest; None if there is no end to them.
        first_slot: on a schedule, the first slot of the loop in which it is made.
        last_slot: likewise the last.
        action: what the policy does there.
        best: what the optimum would do.
        other_action: what a second policy does in the first of these states.
        visits: the share of slots in which the mistake is made; for the delivery time, how often
            it is expected before the delivery.
        amount: what it adds to the gap, in the objective's unit.
        share: that, as a share of the gap.
    """

    visible: tuple[bool, ...]
    segments: tuple[tuple[int, int, int], ...]
    first_aoe: int
    last_aoe: int | None
    first_slot: int | None = None
    last_slot: int | None = None
    action: str
    best: str
    other_action: Decision | None = None
    visits: float = 0.0
    amount: float = 0.0
    share: float = 0.0

    @classmethod
    def starting(cls, state: State, action: str, best: str) -> Self:
        return cls(
            visible=state.visible,
            segments=state.segments,
            first_aoe=state.aoe,
            last_aoe=state.aoe,
            first_slot=state.slot,
            last_slot=state.slot,
            action=action,
            best=best,
        )

    def extended(self, last_aoe: int | None, visits: float, amount: float) -> Self:
        return replace(
            self, last_aoe=last_aoe, visits=self.visits + visits, amount=self.amount + amount
        )

    @property
    def state(self) -> State:
        """The first of these states."""
        return State(self.visible, self.segments, self.first_aoe, slot=self.first_slot)


def losses_section(name: str, losses: Sequence[Loss], other_name: str | None = None) -> Section:
    columns = {
        "visible links": [_visible_text(loss) for loss in losses],
        "pairs held": [_held_text(loss) for loss in losses],
        "AoE": [_range_text(loss.first_aoe, loss.last_aoe) for loss in losses],
    }
    if set(columns["AoE"]) == {"any"}:
        del columns["AoE"]
    if losses[0].first_slot is not None:
        columns["slots"] = [_range_text(loss.first_slot or 0, loss.last_slot) for loss in losses]
    columns["it does"] = [loss.action for loss in losses]
    columns["best"] = [loss.best for loss in losses]
    if other_name:
        columns["the other does"] = [_decision_text(loss.other_action) for loss in losses]
    columns["share of gap"] = [f"{loss.share:.1%}" for loss in losses]
    covered = sum(loss.share for loss in losses)
    title = f"Where {name} loses most (estimates; {min(covered, 1):.0%} of its gap)"
    return Section(title, list(zip(*columns.values(), strict=True)), tuple(columns))


def _visible_text(loss: Loss) -> str:
    links = [f"{link}{link + 1}" for link, seen in enumerate(loss.visible, 1) if seen]
    return " ".join(links) or "none"


def _held_text(loss: Loss) -> str:
    return ", ".join(f"{left}{right} aged {age}" for left, right, age in loss.segments) or "none"


def _range_text(first: int, last: int | None) -> str:
    if last is None:
        return "any" if first == 1 else f"{first} on"
    return str(first) if first == last else f"{first} to {last}"


def _decision_text(decision: Decision | None) -> str:
    if isinstance(decision, dict):
        return ", ".join(f"{name} {chance:.0%}" for name, chance in decision.items())
    return decision or "-"
