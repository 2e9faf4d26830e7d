"""The kernel of a scenario with a schedule, which must serve whatever the links' chances are."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aoecheck.models.repeater.kernel import Kernel, build_kernel
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.rationals import Array, Rationals


class Outcomes(NamedTuple):
    """Every outcome of every choice. A choice's are together, those that deliver last."""

    first: Array  # by choice, and then the end
    first_delivering: Array  # by choice
    target: Array  # by outcome: the next memory, or if it delivers the reset
    luck: Array  # by outcome
    won: Array  # by luck: the mask of the links that succeed
    lost: Array  # by luck: of those that are attempted and fail
    swap_chance: Rationals  # by luck


def schedule_kernel(scenario: Scenario) -> Kernel:
    """It has every pattern and every outcome. Its own chances of links and of patterns are those
    of coins, and mean nothing."""
    half = Fraction(1, 2)
    even = scenario.replace(visibility=[half] * scenario.links, p_link=half, max_age=None)
    return replace(build_kernel(even), scenario=scenario)


def pattern_numbers(visible: Array) -> Array:
    """From [..., link], whether each is visible, to the pattern in such a kernel."""
    return visible @ (1 << np.arange(visible.shape[-1]))[::-1]


def outcomes_of(kernel: Kernel) -> Outcomes:
    stay = kernel.luck(delivering=False)
    deliver = kernel.luck(delivering=True)
    order = np.argsort(np.append(kernel.stay.entry_rows, kernel.deliver.entry_rows), kind="stable")
    swap_chances = np.append(stay.swap_chance.table, deliver.swap_chance.table)
    swaps = np.append(
        stay.swap_chance.codes, deliver.swap_chance.codes + len(stay.swap_chance.table)
    )
    masks = 2**kernel.scenario.links
    shape = (len(swap_chances), masks, masks)
    parts = (swaps, np.append(stay.won, deliver.won), np.append(stay.lost, deliver.lost))
    lucks, luck = np.unique(np.ravel_multi_index(parts, shape), return_inverse=True)
    swap, won, lost = np.unravel_index(lucks, shape)
    return Outcomes(
        first=kernel.stay.indptr + kernel.deliver.indptr,
        first_delivering=kernel.stay.indptr[1:] + kernel.deliver.indptr[:-1],
        target=np.append(kernel.stay.indices, kernel.deliver.indices)[order],
        luck=luck[order],
        won=won,
        lost=lost,
        swap_chance=Rationals(swap, swap_chances),
    )
