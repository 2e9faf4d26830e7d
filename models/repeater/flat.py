"""The scenario as an ordinary MDP, with every transition written out."""

from dataclasses import dataclass, replace

import numpy as np

from aoecheck.models.mdp.components import with_sink
from aoecheck.models.mdp.graph import reached_from
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import NO_ACTION, Kernel
from aoecheck.models.repeater.naming import Action, variable_names
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import reachable
from aoecheck.models.repeater.size import estimate
from aoecheck.support.rationals import Array, Matrix, Rationals, exact_array, spans


@dataclass(frozen=True, eq=False)
class Flat:
    """The MDP over the reachable states, with the AoE counter stopped at `top`.

    Its rewards are "aoe", "attempts" and "deliveries". A slot is charged the AoE it starts
    with, which has the same long-run average as the AoE it ends with.
    """

    kernel: Kernel
    top: int
    mdp: Mdp
    aoe: Array  # by state, rising
    position: Array  # by state
    option: Array  # by row
    delivers: Array  # by entry of the transitions

    @property
    def choice(self) -> Array:
        """By row: the kernel's choice."""
        memories, patterns = self.kernel.shape
        return self.option * memories + (self.position // patterns)[self.mdp.row_state]

    @property
    def first_top_state(self) -> int:
        return int(np.searchsorted(self.aoe, self.top))

    def waiting(self) -> Mdp:
        """The top layer alone, in which every delivery leads to one last, absorbing state."""
        first = self.first_top_state
        sink = self.mdp.states - first
        rows = np.arange(self.mdp.first_row[first], self.mdp.rows)
        matrix = self.mdp.transitions.take_rows(rows)
        delivers = self.delivers[self.mdp.transitions.entries_of(rows)]
        matrix = replace(matrix, indices=np.where(delivers, sink, matrix.indices - first))
        mdp, _ = with_sink(self.mdp.row_state[rows] - first, matrix, stoppers=np.array([sink]))
        return mdp

    def cost(self, wait: Array | None = None) -> Rationals:
        """By row: the AoE. With `wait`, the slots to the next delivery by state of `waiting`, the
        top layer also pays for the AoE that the stopped counter misses."""
        counted = self.mdp.rewards["aoe"]
        if wait is None:
            return counted
        rows = np.arange(self.mdp.first_row[self.first_top_state], self.mdp.rows)
        owed = exact_array(wait) + (self.top - 1)
        return counted.replaced(rows, owed[self.mdp.row_state[rows] - self.first_top_state])

    def mdp_policy(self, policy: PolicyTable) -> MdpPolicy:
        """The table as a policy of the MDP."""
        layer = np.clip(self.aoe, policy.first_aoe, policy.last_aoe) - policy.first_aoe
        return policy_by_rows(policy, self.mdp, layer, self.position, self.option)

    def policy(self, mdp_policy: MdpPolicy) -> PolicyTable:
        """A policy of the MDP as a table. Unreachable states act as `wur` does."""
        first = self.kernel.lowest_aoe(self.top)
        lotteries = {}
        for state, lottery in mdp_policy.lotteries.items():
            memory, pattern = divmod(int(self.position[state]), len(self.kernel.sky.patterns))
            place = (int(self.aoe[state]) - first, memory, pattern)
            lotteries[place] = tuple((int(self.option[row]), chance) for row, chance in lottery)
        options = self.layered(self.option[mdp_policy.rows], Baseline("wur").options(self.kernel))
        return PolicyTable(self.kernel, options, first, lotteries)

    def under(self, mdp_policy: MdpPolicy) -> "Flat":
        """The Markov chain over the states that the policy reaches."""
        chain, entries = mdp_policy.chain_and_entries()
        states = np.flatnonzero(reached_from(chain, chain.initial))
        return replace(
            self,
            mdp=chain.part(states),
            aoe=self.aoe[states],
            position=self.position[states],
            option=self.option[mdp_policy.rows[states]],
            delivers=self.delivers[entries[chain.transitions.entries_of(states)]],
        )

    def layered(self, values: Array, elsewhere: object) -> Array:
        """Values by state as [layer, memory, pattern], with `elsewhere` for the unreachable."""
        first = self.kernel.lowest_aoe(self.top)
        table = np.empty((self.top - first + 1, *self.kernel.shape), dtype=values.dtype)
        table[...] = elsewhere
        table.reshape(len(table), -1)[self.aoe - first, self.position] = values
        return table


def policy_by_rows(
    policy: PolicyTable, mdp: Mdp, layer: Array, position: Array, option: Array
) -> MdpPolicy:
    """The table over an MDP whose states have these layers and positions, and its rows these
    options. A state's only row may have NO_ACTION instead."""
    is_free = option[mdp.first_row[:-1]] != NO_ACTION
    chosen = policy.runs.lookup(layer, position)
    patterns = len(policy.kernel.sky.patterns)
    lotteries = {}
    for (where, memory, pattern), lottery in policy.lotteries.items():
        is_here = is_free & (layer == where) & (position == memory * patterns + pattern)
        for state in np.flatnonzero(is_here).tolist():
            rows = range(mdp.first_row[state], mdp.first_row[state + 1])
            row_of = {int(option[row]): row for row in rows}
            lotteries[state] = tuple((row_of[drawn], chance) for drawn, chance in lottery)
    is_taken = (option == chosen[mdp.row_state]) | (option == NO_ACTION)
    return MdpPolicy(mdp, np.flatnonzero(is_taken), lotteries)


def flatten(kernel: Kernel, top: int) -> Flat:
    estimate(kernel.scenario).require_flat(top)
    first = kernel.lowest_aoe(top)
    reached = reachable(kernel, top).reshape(-1, kernel.positions)
    layer, position = np.nonzero(reached)
    number = np.cumsum(reached).reshape(reached.shape) - 1  # [layer, position]: the state
    rows = Rows.of(kernel, position)
    row_layer = np.repeat(layer, np.diff(rows.first_row))

    # By the next layer, the state that each column of the rows stands for.
    reset_layer = np.minimum(kernel.reset_aoe, top) - first
    landing = number.reshape(-1, *kernel.shape)[reset_layer, kernel.reset_memory].ravel()
    targets = np.hstack([number, np.broadcast_to(landing, (len(number), len(landing)))])
    next_layer = np.minimum(row_layer + 1, len(number) - 1)
    entry_layer = np.repeat(next_layer, np.diff(rows.matrix.indptr))
    next_states = targets[entry_layer, rows.matrix.indices]

    columns = [*kernel.valuations(position).T, layer + first]
    action_codes, action_names = rows.actions()
    mdp = Mdp(
        replace(rows.matrix, indices=next_states, width=len(layer)),
        first_row=rows.first_row,
        initial=np.array([number[-1, 0]]),
        rewards={
            "aoe": Rationals.coded(row_layer, range(first, top + 1)),
            "attempts": kernel.exact_attempts[rows.choice],
            "deliveries": kernel.delivery_chance[rows.choice],
        },
        variables=dict(zip(variable_names(kernel.scenario.links), columns, strict=True)),
        action_codes=action_codes,
        action_names=action_names,
    )
    return Flat(kernel, top, mdp, layer + first, position, rows.option, rows.delivers)


@dataclass(frozen=True, eq=False)
class Rows:
    """A row for each allowed option of each of some positions."""

    kernel: Kernel
    matrix: Matrix  # Its columns are the positions, and then each reset with each pattern.
    first_row: Array
    option: Array
    choice: Array

    @classmethod
    def of(cls, kernel: Kernel, positions: Array) -> "Rows":
        # Every layer repeats the rows of one, so those are worked out once.
        owner, option = np.nonzero(kernel.allowed.reshape(len(kernel.actions), -1).T)
        once = kernel.with_sky(_side_by_side(kernel.stay, kernel.deliver), option, owner)
        counts = np.bincount(owner, minlength=kernel.positions)
        starts = np.cumsum(counts) - counts
        picked = spans(starts[positions], counts[positions])
        memories, patterns = kernel.shape
        return cls(
            kernel,
            once.take_rows(picked),
            first_row=np.append(0, np.cumsum(counts[positions])),
            option=option[picked],
            choice=(option * memories + owner // patterns)[picked],
        )

    @property
    def delivers(self) -> Array:
        """By entry."""
        return self.matrix.indices >= self.kernel.positions

    def actions(self) -> tuple[Array, tuple[str, ...]]:
        """By row, the place of its action among the names; and the names."""
        links = self.kernel.scenario.links
        codes, places = np.unique(self.kernel.actions.ravel()[self.choice], return_inverse=True)
        return places, tuple(Action.from_code(code, links).name(links) for code in codes.tolist())


def _side_by_side(left: Matrix, right: Matrix) -> Matrix:
    return Matrix.from_entries(
        np.append(left.entry_rows, right.entry_rows),
        np.append(left.indices, right.indices + left.width),
        Rationals.joined(left.entries, right.entries),
        (left.height, left.width + right.width),
    )
