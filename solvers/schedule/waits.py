"""The expected wait for the next delivery, as a fixed point of the loop."""

import math
from dataclasses import dataclass

import numpy as np

from aoecheck.models.repeater.schedule_policy import NO_END, SchedulePolicy
from aoecheck.solvers.schedule.backward import Task
from aoecheck.solvers.schedule.cut_loop import Loop
from aoecheck.solvers.schedule.laps import Lap, Laps
from aoecheck.support.rationals import Array

_ACTIVITY = "Finding the wait for a delivery"
_MOST_ROUNDS = 60
_MOST_REPEATS = 512


@dataclass(frozen=True, eq=False)
class Wait:
    """`base + rest`, by live memory at the cut, in units of cost. Infinite where left out."""

    base: float
    rest: Array

    def holds_after(self, lapped: Array, side: int) -> bool:
        """Whether a lap has kept it a lower bound (`side` -1) or an upper one (1)."""
        listed = np.isfinite(self.rest)
        return bool((side * lapped[listed] <= side * self.rest[listed]).all())


class _WaitLaps:
    """Laps of the wait's column alone. A policy acts as it does at its highest AoEs."""

    def __init__(self, loop: Loop, policy: SchedulePolicy | None) -> None:
        task = Task(
            move_cost=np.zeros(len(loop.moves.choice)),
            slope=0.0,
            cap=NO_END,
            has_values=False,
            has_wait=True,
            wait_cost=0.0,
            wait_base=0.0,
            wait_end=0.0,
            far=0.0,
            nudge=0.0,
            follows=False,
        )
        self._laps = Laps(loop, policy.last_aoe if policy else 1, task, policy, _ACTIVITY)

    def run(self, rest: Array, cost: float, end: float, nudge: float, repeats: int = 1) -> Lap:
        self._laps.task = self._laps.task._replace(wait_cost=cost, wait_end=end, nudge=nudge)
        lap = self._laps.run(rest[:, None])
        for _ in range(repeats - 1):
            lap = self._laps.run(lap.columns)
        return lap


def can_deliver(loop: Loop, policy: SchedulePolicy | None) -> tuple[Array, bool]:
    """Whether some policy, or this one, can ever deliver: by live memory, and from the start."""
    laps = _WaitLaps(loop, policy)
    marks = np.zeros(len(loop.live_at_cut))
    while True:
        lap = laps.run(marks, 0.0, -math.inf, 0.0)
        if np.array_equal(lap.columns[:, 0], marks):
            return marks < 0, bool(lap.at_start[0] < 0)
        marks = lap.columns[:, 0]


def settle_wait(
    loop: Loop, policy: SchedulePolicy | None, slope: float, side: int, listed: Array, aim: float
) -> Wait | None:
    """A bound on the least wait, or a policy's, for the `listed` memories, which can all deliver.

    It is the fixed point of a slightly harder problem, so that it holds for the real one with room
    to spare. Faint links would need thousands of laps, so Newton's method moves its base.
    """
    wait = Wait(0.0, np.where(listed, 0.0, side * math.inf))
    if not listed.any():
        return wait
    laps = _WaitLaps(loop, policy)
    nudge = side * loop.nudge
    anchor = int(listed.argmax())
    repeats = 1
    last_change = math.inf
    chance = None
    for _ in range(_MOST_ROUNDS):
        harder = slope * (1 + side * aim)
        lap = laps.run(wait.rest, harder, _end(wait, 2 * nudge), 2 * nudge, repeats)
        if chance is None or policy is None:
            follower = laps if policy else _WaitLaps(loop, lap.policy)
            chance = follower.run(np.zeros(len(listed)), 0.0, 1.0, 0.0, repeats).columns[:, 0]
        lapped = lap.columns[:, 0]
        if not np.isfinite(lapped[listed]).all():
            return None
        if chance[anchor] > 0:
            step = float(lapped[anchor] / chance[anchor])
            rest = lapped - step * chance
        else:  # No delivery is in sight, or none is worth more than rounding.
            step = 1e3 * (wait.base + slope * loop.slots)
            rest = lapped - lapped[anchor]
        rest[~listed] = side * math.inf
        rest[anchor] = 0.0
        moved = step + rest[listed] - wait.rest[listed]
        wait = Wait(wait.base + step, rest)
        change = float(np.abs(moved).max() / abs(wait.base))
        is_stalled = change > last_change / 2
        if change <= aim or (is_stalled and change < math.sqrt(aim)):
            checked = laps.run(wait.rest, slope, _end(wait, nudge), nudge)
            if wait.holds_after(checked.columns[:, 0], side):
                return wait
        if (is_stalled or not chance[anchor]) and len(listed) > 1 and repeats < _MOST_REPEATS:
            repeats *= 2
            chance = None
        last_change = change
    return None


def _end(wait: Wait, nudge: float) -> float:
    """After a delivery the wait is 0, so its rest is minus its base."""
    return -wait.base + nudge * abs(wait.base)
