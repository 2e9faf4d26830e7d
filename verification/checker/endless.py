"""When a cost is infinite: there is a chance that deliveries end for good, whatever is done.

This needs no witness. The search keeps only the states from which deliveries can be made sure.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from aoecheck.support.progress import progress
from aoecheck.verification.checker.choices import Choices
from aoecheck.verification.checker.plans import NO_PICK, Plan
from aoecheck.verification.checker.slot import aoe_after
from aoecheck.verification.checker.verdicts import Refuted


class State(NamedTuple):
    position: int
    aoe: int


class Move(NamedTuple):
    """What can follow an action, or a policy's lottery."""

    source: State
    targets: frozenset[State]
    can_deliver: bool


def top_of(plan: Plan | None, cap: int | None) -> int:
    """The AoE from which on no state need be told apart."""
    steady = max(plan.steady_aoe, 1) if plan else 1
    return min(steady, cap or steady)


def is_sure_to_deliver(
    choices: Choices, plan: Plan | None, starts: list[int], only_once: bool
) -> bool:
    """Whether the plan, or else some policy, delivers with probability 1 from all these positions:
    again and again, or at least once."""
    graph = _Graph(choices, plan, only_once)
    origins = {State(position, graph.top) for position in starts}
    moves = graph.reached_from(origins)
    while True:
        hopeful = _able_to_deliver(moves)
        if not origins <= hopeful:
            return False
        safe = [move for move in moves if move.targets <= hopeful]
        if len(safe) == len(moves):
            return True
        if plan is not None:
            return False  # It has no other move with which to avoid the unsafe one.
        moves = safe


def _able_to_deliver(moves: list[Move]) -> set[State]:
    sources = defaultdict(list)
    for move in moves:
        for target in move.targets:
            sources[target].append(move.source)
    pending = [move.source for move in moves if move.can_deliver]
    found = set()
    while pending:
        state = pending.pop()
        if state not in found:
            found.add(state)
            pending += sources[state]
    return found


class _Graph:
    def __init__(self, choices: Choices, plan: Plan | None, only_once: bool) -> None:
        self._choices = choices
        self._plan = plan
        self._only_once = only_once
        self._rules = choices.positions.rules
        self._sky = choices.sky.targets_by_row()
        self._stay = choices.stay.targets_by_row()
        self._deliver = choices.deliver.targets_by_row()
        self._lotteries = plan.lotteries.targets_by_row() if plan else []
        self._picks: dict[int, list[int]] = {}
        self._ends = [*choices.first[1:].tolist(), len(choices.action)]
        self.top = top_of(plan, self._rules.scenario.max_age)

    def reached_from(self, origins: set[State]) -> list[Move]:
        moves = []
        seen = set(origins)
        pending = list(origins)
        while pending:
            progress("Searching for deliveries")
            state = pending.pop()
            for drawn in self._options(state):
                move = self._move(state, drawn)
                moves.append(move)
                pending += move.targets - seen
                seen |= move.targets
        return moves

    def _options(self, state: State) -> list[list[int]]:
        """For each thing that may be done, the choices that it can turn out to be."""
        choices = self._choices
        if self._plan is None:
            own = range(choices.first[state.position], self._ends[state.position])
            return [[choice] for choice in own]
        if state.aoe not in self._picks:
            self._picks[state.aoe] = self._plan.picks_at(state.aoe).tolist()
        pick = self._picks[state.aoe][state.position]
        if pick == NO_PICK:
            raise Refuted(f"the policy has no allowed action at {choices.positions.name(*state)}")
        if pick < len(choices.action):
            return [[pick]]
        return [self._lotteries[pick - len(choices.action)]]

    def _move(self, state: State, drawn: Iterable[int]) -> Move:
        choices = self._choices
        width = len(self._sky)
        following = []  # memories, each with its AoE
        can_deliver = False
        for choice in drawn:
            for memory in self._stay[choices.stay_place[choice] // width]:
                following.append((memory, state.aoe + 1))
            for delivery in self._deliver[choices.deliver_place[choice] // width]:
                can_deliver = True
                if not self._only_once:
                    memory, age = choices.deliveries[delivery]
                    following.append((memory, aoe_after(self._rules.variant, age)))
        targets = frozenset(
            State(memory * width + pattern, min(aoe, self.top))
            for memory, aoe in following
            for pattern in self._sky[state.position % width]
        )
        return Move(state, targets, can_deliver)
