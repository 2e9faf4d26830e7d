"""The states that a policy keeps returning to, one AoE at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.usage import Usage
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array


@dataclass(frozen=True, eq=False)
class Visits:
    """At one AoE. The arrays are by state."""

    aoe: int
    memory: Array
    pattern: Array
    share: Array  # of all slots
    option: Array  # where the policy draws lots, the likeliest


def visits(policy: PolicyTable, usage: Usage, rarest: float = 0.0) -> Iterator[Visits]:
    for done, (aoe, shares) in enumerate(usage.layers()):
        progress("Reading the policy", done, len(usage.by_aoe))
        positions = np.flatnonzero(shares > rarest)
        memory, pattern = np.divmod(positions, policy.kernel.shape[1])
        option = policy.runs.lookup(policy.layer(aoe), positions)
        yield Visits(aoe, memory, pattern, shares[positions], option)
