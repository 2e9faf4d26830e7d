"""Every memory that the rules can reach, with the two phases of its slot as numbered outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from aoecheck.models.repeater.dynamics import Choices, LinkOutcomes, Rules, SwapOutcomes
from aoecheck.models.repeater.packing import Segments
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.rationals import Array, Matrix, Rationals, distinct

_OUTCOMES_PER_BATCH = 4_000_000


@dataclass(frozen=True, eq=False)
class Slot:
    """Memories are numbered by their keys, so the empty one is the first."""

    held: Segments  # by memory
    choices: Choices  # those of one memory are consecutive
    # By outcome of the swaps:
    swap_choice: Array
    swap_interim: Array
    swap_delivery: Array
    swap_chance: Rationals
    attempted: Array  # by interim: the mask of its links
    linking: Matrix  # interim -> memory
    won: Array  # by entry of `linking`: the mask of the links that succeeded


def search(scenario: Scenario, visible_masks: Array) -> Slot:
    """Search breadth first from the empty memory."""
    rules = Rules(scenario, visible_masks)
    links = scenario.links
    batch = max(1, _OUTCOMES_PER_BATCH // 4**links)
    memory_keys = {0}
    interim_keys: set[int] = set()
    all_choices: list[Choices] = []
    all_outcomes: list[SwapOutcomes] = []
    choices_so_far = 0
    pending = np.array([0])
    while len(pending):
        keys = pending[:batch]
        choices, outcomes = rules.swap_phase(keys)
        all_choices.append(choices._replace(memory=keys[choices.memory]))
        all_outcomes.append(outcomes._replace(choice=outcomes.choice + choices_so_far))
        choices_so_far += len(choices.memory)
        interims = _take_new(outcomes.key << links | outcomes.links, interim_keys)
        following = rules.link_phase(*np.divmod(interims, 2**links))
        pending = np.append(pending[batch:], _take_new(following.key, memory_keys))

    choices = Choices(*_joined(all_choices))
    outcomes = SwapOutcomes(*_joined(all_outcomes))
    del all_choices, all_outcomes
    memories = _sorted(memory_keys)
    interims = _sorted(interim_keys)
    left, attempted = np.divmod(interims, 2**links)
    linking, won = _linking(rules, rules.link_phase(left, attempted), attempted, memories)
    return Slot(
        held=rules.packing.segments(memories),
        choices=choices._replace(memory=np.searchsorted(memories, choices.memory)),
        swap_choice=outcomes.choice,
        swap_interim=np.searchsorted(interims, outcomes.key << links | outcomes.links),
        swap_delivery=outcomes.delivery,
        swap_chance=_chances(outcomes.luck, rules.swap_chance),
        attempted=attempted,
        linking=linking,
        won=won,
    )


def _linking(
    rules: Rules, outcomes: LinkOutcomes, attempted: Array, memories: Array
) -> tuple[Matrix, Array]:
    order = np.argsort(outcomes.interim, kind="stable")
    interim = outcomes.interim[order]
    won = outcomes.won[order]
    lost = attempted[interim] & ~won
    base = int(attempted.max()) + 1
    chances = _chances(won * base + lost, lambda luck: rules.link_chance(*divmod(luck, base)))
    targets = np.searchsorted(memories, outcomes.key[order])
    return Matrix.from_entries(interim, targets, chances, (len(attempted), len(memories))), won


def _chances(lucks: Array, chance_of: Callable[[int], Fraction]) -> Rationals:
    """Each distinct luck is worked out once, and each distinct chance is stored once."""
    kinds = distinct(lucks)
    codes: dict[Fraction, int] = {}
    code_of_luck = [codes.setdefault(chance_of(luck), len(codes)) for luck in kinds.tolist()]
    return Rationals.coded(np.array(code_of_luck)[np.searchsorted(kinds, lucks)], codes)


def _take_new(keys: Array, seen: set[int]) -> Array:
    """Those that were not seen before, which now are."""
    new = [key for key in distinct(keys).tolist() if key not in seen]
    seen.update(new)
    return np.array(new, dtype=np.int64)


def _sorted(keys: set[int]) -> Array:
    return np.sort(np.fromiter(keys, dtype=np.int64, count=len(keys)))


def _joined(batches: Sequence[tuple[Array, ...]]) -> list[Array]:
    return [np.concatenate(field) for field in zip(*batches, strict=True)]
