"""Finds every reachable state, and lays the model out as an MDP.

The states end up sorted by their valuations, and a state's actions follow the file. So the
result does not depend on the order in which anything was found.
"""

from dataclasses import dataclass, replace

import numpy as np
from gmpy2 import mpq

from aoecheck.models.languages.explorer.allowance import Allowance
from aoecheck.models.languages.explorer.firing import Choices, Crowded
from aoecheck.models.languages.explorer.ledger import ONE
from aoecheck.models.languages.explorer.scout import Scout
from aoecheck.models.languages.explorer.starts import initial_states
from aoecheck.models.languages.explorer.state_table import StateTable
from aoecheck.models.languages.explorer.stepper import Stepper
from aoecheck.models.languages.network import Network
from aoecheck.models.mdp.general import ROW_TOLERANCE, stochastic
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array, Matrix

_MOST_ROUNDED_PARTIES = 1000  # Each command may miss 1 by the tolerance, and the misses add up.


@dataclass(frozen=True)
class Exploration:
    mdp: Mdp  # without rewards
    states: Array
    deadlocks: Array
    choices: Choices  # as the file gives them: none for a deadlock, and maybe several in a chain
    row: Array  # by choice: its row of the MDP
    share: Array  # by choice: the ledger's code for its weight in that row
    stepper: Stepper
    warnings: tuple[str, ...]


def explore(network: Network, name: str, seconds: float) -> Exploration:
    stepper = Stepper(network, network.context)
    allowance = Allowance(name, len(network.variables), seconds)
    table = StateTable(stepper.layout)
    initial = np.unique(table.add(initial_states(network, stepper.layout, allowance)))
    choices, targets = _search(network, stepper, table, allowance, name)

    order = np.lexsort(table.states.T[::-1])
    rank = np.argsort(order)
    choices = replace(choices, state=rank[choices.state])
    starts = np.sort(rank[initial])
    return _laid_out(network, stepper, table.states[order], starts, choices, rank[targets])


def _search(
    network: Network, stepper: Stepper, table: StateTable, allowance: Allowance, name: str
) -> tuple[Choices, Array]:
    """All the choices, and the target of each move."""
    scout = Scout(network)
    # The branches are needed again only for what JANI earns during a step.
    keeps_branches = bool(network.names.properties or network.step_variables)
    parts = []
    targets = []
    explored = choice_count = move_count = 0
    size = stepper.batch_size
    while explored < len(table):
        states = table.states[explored : explored + size]
        room = stepper.usual_room if len(states) > 1 else allowance.most_moves
        try:
            step = stepper.step(states, room)
        except Crowded as crowd:
            if len(states) == 1:
                raise allowance.too_large(len(table), crowd.moves) from None
            size = max(1, int(len(states) * room / crowd.moves / 2))
            continue
        found = step.choices
        part = replace(found, state=found.state + explored, choice=found.choice + choice_count)
        if not keeps_branches:
            part = replace(part, branches=found.branches[:, :0].copy())
        parts.append(part)
        targets.append(table.add(step.successors))
        explored += len(states)
        choice_count += len(found.state)
        move_count += len(found.choice)
        if 4 * len(found.choice) < room:
            size = min(2 * size, stepper.batch_size)
        allowance.require(len(table), move_count, stepper.ledger.bytes)
        progress(f"Exploring {name}: {len(table):,} states")
        scout.extend(table, explored)
    joined = Choices(
        state=np.concatenate([part.state for part in parts]),
        action=np.concatenate([part.action for part in parts]),
        choice=np.concatenate([part.choice for part in parts]),
        chance=np.concatenate([part.chance for part in parts]),
        branches=np.concatenate([part.branches for part in parts]),
    )
    return joined, np.concatenate(targets)


def _laid_out(
    network: Network,
    stepper: Stepper,
    states: Array,
    initial: Array,
    choices: Choices,
    targets: Array,
) -> Exploration:
    ledger = stepper.ledger
    counts = np.bincount(choices.state, minlength=len(states))
    deadlocks = np.flatnonzero(counts == 0)
    share = np.full(len(choices.state), ONE)
    if network.is_chain:
        first_row = np.arange(len(states) + 1)
        row = choices.state
        sizes, places = np.unique(counts[row], return_inverse=True)
        share = ledger.codes(mpq(1, size) for size in sizes.tolist())[places]
    else:
        first_row = np.append(0, np.maximum(counts, 1).cumsum())
        rows = np.delete(np.arange(first_row[-1]), first_row[deadlocks])
        row = np.empty_like(rows)
        row[choices.state.argsort(kind="stable")] = rows
    actions = np.zeros(first_row[-1], dtype=int)
    actions[row] = np.where(share == ONE, choices.action, 0)

    # A deadlock gets a self-loop. Moves of one row to one state are added up.
    move_rows = np.append(row[choices.choice], first_row[deadlocks])
    targets = np.append(targets, deadlocks)
    chances = ledger.products(choices.chance, share[choices.choice])
    chances = np.append(chances, np.full(len(deadlocks), ONE))
    keys = move_rows * len(states) + targets
    _, firsts, entry = np.unique(keys, return_index=True, return_inverse=True)
    totals = ledger.totals(entry, chances, len(firsts))
    as_written = firsts.argsort()
    firsts = firsts[as_written]
    entries = ledger.rationals(totals[as_written])
    shape = (len(actions), len(states))
    matrix = Matrix.from_entries(move_rows[firsts], targets[firsts], entries, shape)

    variables = stepper.layout.by_variable(states)
    mdp = Mdp(matrix, first_row, initial, {}, variables, actions, tuple(stepper.firing.actions))
    warnings: list[str] = []
    if stepper.firing.has_rounded_rows or not entries.table.astype(float).all():
        matrix, warnings = stochastic(mdp, _MOST_ROUNDED_PARTIES * ROW_TOLERANCE)
        mdp = replace(mdp, transitions=matrix)
    return Exploration(mdp, states, deadlocks, choices, row, share, stepper, tuple(warnings))
