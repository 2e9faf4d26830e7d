"""The run up to the first delivery as an ordinary MDP, with every transition written out."""

from dataclasses import dataclass

import numpy as np

from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.flat import Rows, policy_by_rows
from aoecheck.models.repeater.kernel import NO_ACTION, Kernel
from aoecheck.models.repeater.naming import DONE, START, variable_names
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import before_delivery
from aoecheck.models.repeater.size import estimate
from aoecheck.support.rationals import Array, Matrix, Rationals


@dataclass(frozen=True, eq=False)
class FirstDelivery:
    """Its variable `stage` is 0 in the first state, whose one step draws the visibility; 1 in the
    states that wait for a delivery; and 2 in the last states, which follow one and never change.
    Its rewards are "slots", "attempts" and "deliveries"."""

    kernel: Kernel
    mdp: Mdp
    position: Array  # by state
    option: Array  # by row; NO_ACTION outside stage 1

    @property
    def is_waiting(self) -> Array:
        return self.mdp.variables["stage"] == 1

    @property
    def is_goal(self) -> Array:
        return self.mdp.variables["stage"] == 2

    def mdp_policy(self, policy: PolicyTable) -> MdpPolicy:
        """A table of one layer as a policy of the MDP."""
        layer = np.zeros_like(self.position)
        return policy_by_rows(policy, self.mdp, layer, self.position, self.option)

    def policy(self, mdp_policy: MdpPolicy) -> PolicyTable:
        """A deterministic policy of the MDP as a table. Other positions act as `wur` does."""
        options = Baseline("wur").options(self.kernel)
        taken = self.option[mdp_policy.rows]
        options.ravel()[self.position[self.is_waiting]] = taken[self.is_waiting]
        return PolicyTable(self.kernel, options[None], 1)


def starts(kernel: Kernel) -> Array:
    """[memory, pattern]: where the wait for the first delivery can begin."""
    is_start = np.zeros(kernel.shape, dtype=bool)
    is_start[0] = kernel.sky.closed_class >= 0
    return is_start


def slots_by_choice(kernel: Kernel) -> Rationals:
    """What a slot adds to the delivery time, in expectation. An instant delivery takes none."""
    if kernel.scenario.instant:
        return -kernel.delivery_chance + 1
    return Rationals.constant(1, kernel.actions.size)


def until_first_delivery(kernel: Kernel) -> FirstDelivery:
    estimate(kernel.scenario).require_flat(1)
    patterns = len(kernel.sky.patterns)
    waiting = np.flatnonzero(before_delivery(kernel, kernel.allowed, starts(kernel)))
    rows = Rows.of(kernel, waiting)

    reset, pattern = np.divmod(rows.matrix.indices[rows.delivers] - kernel.positions, patterns)
    goals, goal = np.unique(kernel.reset_memory[reset] * patterns + pattern, return_inverse=True)
    first_goal = 1 + len(waiting)
    next_states = 1 + np.searchsorted(waiting, rows.matrix.indices)
    next_states[rows.delivers] = first_goal + goal

    first_patterns = np.flatnonzero(starts(kernel))
    goal_rows = 1 + rows.matrix.height + np.arange(len(goals))
    sources = [np.zeros_like(first_patterns), 1 + rows.matrix.entry_rows, goal_rows]
    targets = [1 + np.searchsorted(waiting, first_patterns), next_states]
    targets.append(first_goal + np.arange(len(goals)))
    first_chances = Rationals.of(kernel.sky.long_run[first_patterns])
    chances = Rationals.joined(
        first_chances, rows.matrix.entries, Rationals.constant(1, len(goals))
    )
    shape = (1 + rows.matrix.height + len(goals), first_goal + len(goals))
    transitions = Matrix.from_entries(
        np.concatenate(sources), np.concatenate(targets), chances, shape
    )

    def padded(by_choice: Rationals) -> Rationals:
        nothing = Rationals.constant(0, 1 + len(goals))
        return Rationals.joined(nothing[:1], by_choice[rows.choice], nothing[1:])

    position = np.concatenate([[0], waiting, goals])
    names = variable_names(kernel.scenario.links)[:-1]
    variables = dict(zip(names, kernel.valuations(position).T, strict=True))
    variables["stage"] = np.repeat([0, 1, 2], [1, len(waiting), len(goals)])
    action_codes, action_names = rows.actions()
    mdp = Mdp(
        transitions,
        first_row=np.concatenate([[0], 1 + rows.first_row, 1 + goal_rows]),
        initial=np.array([0]),
        rewards={
            "slots": padded(slots_by_choice(kernel)),
            "attempts": padded(kernel.exact_attempts),
            "deliveries": padded(kernel.delivery_chance),
        },
        variables=variables,
        action_codes=np.concatenate([[0], 2 + action_codes, np.ones_like(goals)]),
        action_names=(START, DONE, *action_names),
    )
    option = np.concatenate([[NO_ACTION], rows.option, np.full_like(goals, NO_ACTION)])
    return FirstDelivery(kernel, mdp, position, option)
