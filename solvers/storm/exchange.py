"""What passes between us and Storm's child process. It imports little, for a quick start."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from aoecheck.models.languages.values import Values
from aoecheck.models.mdp.general import Earnings
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.rationals import Array, Rationals

# A property's value as users get it. Lists are for a range, a filter's values, or a Pareto curve.
Plain = bool | int | float | list["Plain"] | list[list[float]]


@dataclass(frozen=True)
class StormBuild:
    mdp: Mdp
    earnings: Mapping[str, Earnings]
    reward_faults: Mapping[str, str]  # by name: why a reward has no values
    labels: Mapping[str, Array]
    is_exact: bool
    deadlocks: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    warnings: tuple[str, ...] = ()

    def with_marked_deadlocks(self) -> "StormBuild":
        """Storm labels the states to which it gave a self-loop."""
        labels = dict(self.labels)
        marked = labels.pop("deadlock", np.zeros(0))
        return replace(self, labels=labels, deadlocks=np.flatnonzero(marked))


@dataclass
class Question:
    text: str = ""
    labels: dict[str, Array] = field(default_factory=dict)
    row_rewards: dict[str, Rationals] = field(default_factory=dict)
    state_rewards: dict[str, Rationals] = field(default_factory=dict)
    is_opposite: bool = False  # The answer wanted is 1 less Storm's.
    is_multi: bool = False  # Storm answers for the initial state alone.
    needs_exact: bool = False  # Its floating-point solvers clip negative rewards.


@dataclass(frozen=True)
class Reply:
    by_state: Values | None = None
    single: Plain | None = None
    refusal: str = ""  # why Storm gives no answer
