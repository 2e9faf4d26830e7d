"""Questioning a function for a proof, which needs one answer for each state and a last AoE."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.studies.simulation.callers import Caller, Choice, PolicyFunction
from aoecheck.studies.simulation.draws import NO_CLOCK
from aoecheck.studies.simulation.game import Game, Memory

_USUAL_STEADY_AOE = 256
_HIGHEST_AOE = 2**40
_MOST_PROBED = 2_000  # positions
_CALLS_REPEATED = 200
_Table = TypeVar("_Table")


class Position(NamedTuple):
    visible: int
    memory: Memory
    clock: int = NO_CLOCK


class Examiner:
    """Asks a function, and at first asks twice, to catch one that draws its own random numbers."""

    def __init__(self, scenario: Scenario, policy: PolicyFunction) -> None:
        self._caller = Caller(Game(scenario), policy)
        self.calls = 0

    def ask(self, position: Position, aoe: int) -> Choice:
        state = (position.visible, position.memory, aoe, position.clock)
        choice = self._caller.ask(*state)
        self.calls += 1
        is_repeated = self.calls <= _CALLS_REPEATED or self.calls % _CALLS_REPEATED == 0
        if is_repeated and self._caller.ask(*state) != choice:
            raise self._caller.complaint(
                self._caller.state(*state),
                "gave two different answers",
                "a proof needs the same one each time. To act at random, return a dict of names "
                "and their chances.",
            )
        return choice

    def last_change(self, positions: Iterable[Position], steady: int, highest: int) -> int | None:
        """Of some ever higher AoEs above `steady`, the last at which an answer had changed."""
        probed = list(positions)
        probed = probed[:: len(probed) // _MOST_PROBED + 1]
        answers = [self.ask(position, steady) for position in probed]
        changed_at = None
        aoe = steady
        while aoe < highest:
            aoe = min(aoe + 1 + (aoe - steady) // 2, highest)
            later = [self.ask(position, aoe) for position in probed]
            if later != answers:
                changed_at = aoe
            answers = later
        return changed_at


@dataclass(frozen=True)
class Tabulated(Generic[_Table]):
    """`steady_aoe` is None where the function was asked at every AoE up to the cap."""

    table: _Table
    steady_aoe: int | None
    at_top: list[Position]  # those that it reaches at the last AoE
    warnings: tuple[str, ...] = ()


def usual_steady_aoe(scenario: Scenario) -> int:
    """Above every age that can be delivered, and above where good policies tend to settle."""
    return max(_USUAL_STEADY_AOE, scenario.links * scenario.cutoff + 2)


def tabulate_steadily(
    scenario: Scenario,
    policy: PolicyFunction,
    most_aoe: int,
    tabulate: Callable[[Examiner, int], Tabulated[_Table]],
) -> Tabulated[_Table]:
    """Tabulate up to the user's steady AoE, or the cap, or else as far as the function is seen to
    change. `most_aoe` is how far can be afforded unasked."""
    examiner = Examiner(scenario, policy)
    cap = scenario.max_age
    if cap and cap <= (policy.steady_aoe or most_aoe):
        return replace(tabulate(examiner, cap), steady_aoe=None)
    if policy.steady_aoe:
        return tabulate(examiner, policy.steady_aoe)
    steady = min(usual_steady_aoe(scenario), most_aoe)
    while True:
        found = tabulate(examiner, steady)
        changed_at = examiner.last_change(found.at_top, steady, cap or _HIGHEST_AOE)
        if changed_at is None:
            return found
        if changed_at > most_aoe:
            warning = (
                f"{policy.name} still changes its action above the AoE {steady:,}, as late as "
                f"about {changed_at:,}. The result is for the policy that keeps doing what it does "
                f"at {steady:,}. Raise `steady_aoe` to follow it further."
            )
            return replace(found, warnings=(warning,))
        steady = changed_at
