"""The scenario as an ordinary MDP, with every transition written out."""

from dataclasses import dataclass, replace

import numpy as np

from aoecheck.models.mdp.components import with_sink
from aoecheck.models.mdp.graph import reached_from
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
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
        rows = np.arange(self.mdp.first_row[first], self.mdp.rows)
        matrix, sink = self.mdp.transitions.take_rows(rows), self.mdp.states - first
        delivers = self.delivers[self.mdp.transitions.entries_of(rows)]
        return with_sink(
            self.mdp.row_state[rows] - first,
            replace(matrix, indices=np.where(delivers, sink, matrix.indices - first)),
            stoppers=np.array([sink]),
        )[0]

    def cost(self, wait: Array | None = None) -> Rationals:
        """By row: the AoE. With `wait`, the slots to the next delivery by state of `waiting`, the
        top layer also pays for the AoE that the stopped counter misses."""
        counted = self.mdp.rewards["aoe"]
        if wait is None:
            return counted
        rows = np.arange(self.mdp.first_row[self.first_top_state], self.mdp.rows)
        owed = exact_array(wait) + (self.top - 1)
        return counted.replaced(rows, owed[self.mdp.row_state[rows] - self.first_top_state])

    def strategy(self, policy: PolicyTable) -> MdpPolicy:
        layer = np.clip(self.aoe - policy.first_aoe, 0, len(policy.options) - 1)
        chosen = policy.options.reshape(len(policy.options), -1)[layer, self.position]
        lotteries = {}
        for (where, memory, pattern), lottery in policy.lotteries.items():
            here = (layer == where) & (self.position == memory * self.kernel.shape[1] + pattern)
            for state in np.flatnonzero(here).tolist():
                first, end = self.mdp.first_row[state : state + 2]
                row = dict(zip(self.option[first:end].tolist(), range(first, end), strict=True))
                lotteries[state] = tuple((row[option], chance) for option, chance in lottery)
        rows = np.flatnonzero(self.option == chosen[self.mdp.row_state])
        return MdpPolicy(self.mdp, rows, lotteries)

    def policy(self, strategy: MdpPolicy) -> PolicyTable:
        """The strategy as a table. Unreachable states act as `wur` does."""
        first, patterns = self.kernel.lowest_aoe(self.top), self.kernel.shape[1]
        lotteries = {}
        for state, lottery in strategy.lotteries.items():
            place = (int(self.aoe[state]) - first, *divmod(int(self.position[state]), patterns))
            lotteries[place] = tuple((int(self.option[row]), chance) for row, chance in lottery)
        options = self.layered(self.option[strategy.rows], Baseline("wur").options(self.kernel))
        return PolicyTable(self.kernel, options, first, lotteries)

    def under(self, strategy: MdpPolicy) -> "Flat":
        """The Markov chain over the states that the strategy reaches."""
        chain, entries = strategy.chain_and_entries()
        states = np.flatnonzero(reached_from(chain, chain.initial))
        return replace(
            self,
            mdp=chain.part(states),
            aoe=self.aoe[states],
            position=self.position[states],
            option=self.option[strategy.rows[states]],
            delivers=self.delivers[entries[chain.transitions.entries_of(states)]],
        )

    def layered(self, values: Array, elsewhere: object) -> Array:
        """Values by state as [layer, memory, pattern], with `elsewhere` for the unreachable."""
        first = self.kernel.lowest_aoe(self.top)
        table = np.empty((self.top - first + 1, *self.kernel.shape), dtype=values.dtype)
        table[...] = elsewhere
        table.reshape(len(table), -1)[self.aoe - first, self.position] = values
        return table


def flatten(kernel: Kernel, top: int) -> Flat:
    estimate(kernel.scenario).require_flat(top)
    first, patterns = kernel.lowest_aoe(top), kernel.shape[1]
    reached = reachable(kernel, top).reshape(-1, kernel.positions)
    layer, position = np.nonzero(reached)
    number = np.cumsum(reached).reshape(reached.shape) - 1

    # One layer's rows, with the resets as extra columns; every layer repeats them.
    owner, option = np.nonzero(kernel.allowed.reshape(len(kernel.actions), -1).T)
    pattern_rows = kernel.with_sky(_side_by_side(kernel.stay, kernel.deliver), option, owner)
    counts = np.bincount(owner, minlength=kernel.positions)
    picked = spans((np.cumsum(counts) - counts)[position], counts[position])
    rows = pattern_rows.take_rows(picked)
    row_layer = np.repeat(layer, counts[position])

    reset_layer = np.minimum(kernel.reset_aoe, top) - first
    landing = number.reshape(len(number), -1, patterns)[reset_layer, kernel.reset_memory].ravel()
    targets = np.hstack([number, np.broadcast_to(landing, (len(number), len(landing)))])
    next_layer = np.repeat(np.minimum(row_layer + 1, len(number) - 1), np.diff(rows.indptr))
    transitions = Matrix(rows.indptr, targets[next_layer, rows.indices], rows.entries, len(layer))

    choice = (option * kernel.shape[0] + owner // patterns)[picked]
    codes, action_codes = np.unique(kernel.actions.ravel()[choice], return_inverse=True)
    links = kernel.scenario.links
    columns = [*kernel.valuations(position).T, layer + first]
    mdp = Mdp(
        transitions,
        first_row=np.append(0, np.cumsum(counts[position])),
        initial=np.array([number[-1, 0]]),
        rewards={
            "aoe": Rationals.coded(row_layer, range(first, top + 1)),
            "attempts": kernel.exact_attempts[choice],
            "deliveries": kernel.delivery_chance[choice],
        },
        variables=dict(zip(variable_names(links), columns, strict=True)),
        action_codes=action_codes,
        action_names=tuple(Action.from_code(code, links).name(links) for code in codes.tolist()),
    )
    delivers = rows.indices >= kernel.positions
    return Flat(kernel, top, mdp, layer + first, position, option[picked], delivers)


def _side_by_side(left: Matrix, right: Matrix) -> Matrix:
    codes = np.append(left.entries.codes, right.entries.codes + len(left.entries.table))
    return Matrix.from_entries(
        np.append(left.entry_rows, right.entry_rows),
        np.append(left.indices, right.indices + left.width),
        Rationals(codes, np.append(left.entries.table, right.entries.table)),
        (left.height, left.width + right.width),
    )
