"""The question put to Storm, the LP and RVI, and the form of their answers."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.repeater.flat import Flat
from aoecheck.support.child import Outcome
from aoecheck.support.rationals import Array

Status = Literal["ok", "timeout", "not_converged", "inaccurate", "infeasible", "error"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the long-run average of `cost`, by row.

    With `waiting` (see `Flat.waiting`) the AoE has no cap: each method first finds the least
    wait for a delivery by its own means, and then minimises `cost_with` that wait.
    """

    mdp: Mdp
    cost: Array
    waiting: Mdp | None = None

    @classmethod
    def of_scenario(cls, flat: Flat) -> "Problem":
        """As in the paper, a slot costs the AoE that follows it."""
        waiting = None if flat.kernel.scenario.max_age else flat.waiting()
        return cls(flat.mdp, flat.mdp.transitions @ flat.aoe.astype(float), waiting)

    def cost_with(self, wait: Array) -> Array:
        owed = np.append(np.zeros(self.mdp.states - len(wait) + 1), wait[:-1] - 1)
        return self.cost + self.mdp.transitions @ owed


@dataclass(frozen=True, eq=False)
class Answer:
    """What a method claims. Nothing in it is proved."""

    status: Status
    values: Array | None = None  # by initial state
    precision: float = 0.0  # the method's own bound on its absolute error
    rows: Array | None = None  # by state: its policy
    seconds: float = 0.0
    detail: str = ""
    # Within the end components, indexed as in `Components.inner`:
    gains: Array | None = None
    bias: Array | None = None
    cost: Array | None = None
    occupation: Array | None = None
    history: tuple[float, ...] = field(default=(), repr=False)


def answer_of(outcome: Outcome) -> Answer:
    """The answer that a child process gave, or else why it gave none."""
    for result in outcome.results:
        if isinstance(result, Answer):
            return replace(result, seconds=outcome.seconds)
    status: Status = "timeout" if outcome.status == "timeout" else "error"
    return Answer(status, seconds=outcome.seconds, detail=outcome.detail)
