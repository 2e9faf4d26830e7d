"""The choices that a batch of states has, and the branches of each with their chances."""

import itertools
from dataclasses import dataclass

import numpy as np

from aoecheck.models.languages.batch import Batch
from aoecheck.models.languages.explorer.ledger import ONE, ZERO, Ledger
from aoecheck.models.languages.explorer.state_table import groups
from aoecheck.models.languages.expressions import TRUE, Builder
from aoecheck.models.languages.network import Branch, Command, Joint, Network
from aoecheck.models.languages.scalars import as_float
from aoecheck.models.mdp.general import ROW_TOLERANCE
from aoecheck.support.rationals import Array, spans

_IDLE = 0  # the command, and its one branch, that fills the places of a joint with fewer parties
_UNKNOWN = -1
_COUNTLESS = 1e200


class Crowded(Exception):
    """The batch has more moves than there is room for."""

    def __init__(self, moves: float) -> None:
        super().__init__()
        self.moves = moves


@dataclass(frozen=True)
class Choices:
    """By choice: `state` and `action`. By move, which is one branch of each party: the rest."""

    state: Array
    action: Array
    choice: Array
    chance: Array  # a code of the ledger
    branches: Array  # by move and party


@dataclass(frozen=True)
class _Stage:
    """A joint of several parties, or a run of commands that each fire alone."""

    parties: list[Array]  # the commands' numbers
    actions: Array  # by command of the first party


class Firing:
    def __init__(self, network: Network, ledger: Ledger) -> None:
        self._ledger = ledger
        certain = Branch(Builder().number(1), (), network.place)
        self._commands = [Command(TRUE, (certain,), network.place), *network.commands()]
        self.branches = [branch for command in self._commands for branch in command.branches]
        self.actions = list(dict.fromkeys(["", *(joint.action for joint in network.joints)]))
        self.has_rounded_rows = False
        self._counts = np.array([len(command.branches) for command in self._commands])
        self._firsts = self._counts.cumsum() - self._counts
        self._fixed_chances = np.full(len(self.branches), _UNKNOWN)
        self._checked: set[tuple[int, ...]] = set()
        self._stages = self._stages_of(network.joints)
        self._width = max((len(stage.parties) for stage in self._stages), default=1)
        parties = range(self._width)
        self._party_order = parties[::-1] if network.first_party_fastest else parties

    def _stages_of(self, joints: tuple[Joint, ...]) -> list[_Stage]:
        number = {command: place for place, command in enumerate(self._commands)}
        code = {action: place for place, action in enumerate(self.actions)}
        stages = []
        for alone, run in itertools.groupby(joints, lambda joint: len(joint.parties) == 1):
            for group in [list(run)] if alone else [[joint] for joint in run]:
                first = [command for joint in group for command in joint.parties[0]]
                actions = [code[joint.action] for joint in group for _ in joint.parties[0]]
                parties = [first, *group[0].parties[1:]]
                numbers = [np.array([number[command] for command in party]) for party in parties]
                stages.append(_Stage(numbers, np.array(actions)))
        return stages

    def choices(self, batch: Batch, room: float) -> Choices:
        """In the order of the states, and for one state in the order of the joints."""
        state, action, commands = self._enabled(batch, room)
        choice = np.arange(len(state))
        chance = np.full(len(state), ONE)
        branches = np.zeros((len(state), self._width), dtype=np.int32)
        for party in self._party_order:
            command = commands[choice, party]
            if not command.any():
                continue
            counts = self._counts[command]
            branch = spans(self._firsts[command], counts)
            factor = self._chances(batch, state[choice], command, branch)
            possible = factor != ZERO
            parent = np.arange(len(choice)).repeat(counts)[possible]
            choice = choice[parent]
            chance = self._ledger.products(chance[parent], factor[possible])
            branches = branches[parent]
            branches[:, party] = branch[possible]
        return Choices(state, action, choice, chance, branches)

    def _enabled(self, batch: Batch, room: float) -> tuple[Array, Array, Array]:
        """By choice: its state, its action, and the command of each party."""
        holds = np.empty((len(self._commands), len(batch.rows)), dtype=bool)
        for number, command in enumerate(self._commands):
            holds[number] = batch.values(command.guard).data
        alive = np.asarray(holds.any(axis=1))
        states = [np.zeros(0, dtype=int)]
        actions = [np.zeros(0, dtype=int)]
        commands = [np.zeros((0, self._width), dtype=int)]
        moves = 0.0
        for stage in self._stages:
            if not all(alive[party].any() for party in stage.parties):
                continue
            branching = np.ones(len(batch.rows))
            for party in stage.parties:
                branching = np.minimum(branching * (self._counts[party] @ holds[party]), _COUNTLESS)
            moves += branching.sum()
            if moves > room:
                raise Crowded(moves)
            state, picks = self._combinations(stage, holds, branching.nonzero()[0])
            chosen = np.full((len(state), self._width), _IDLE)
            for place, party in enumerate(stage.parties):
                chosen[:, place] = party[picks[:, place]]
            states.append(state)
            actions.append(stage.actions[picks[:, 0]])
            commands.append(chosen)
        state = np.concatenate(states)
        order = state.argsort(kind="stable")
        return state[order], np.concatenate(actions)[order], np.concatenate(commands)[order]

    def _combinations(self, stage: _Stage, holds: Array, state: Array) -> tuple[Array, Array]:
        """Each way to pick an enabled command of every party: its state, and their places."""
        picks = np.zeros((len(state), len(stage.parties)), dtype=int)
        for place, party in enumerate(stage.parties):
            parent, pick = holds[party][:, state].T.nonzero()
            state = state[parent]
            picks = picks[parent]
            picks[:, place] = pick
        return state, picks

    def _chances(self, batch: Batch, state: Array, command: Array, branch: Array) -> Array:
        """The chance of each `branch`. These list all the branches of each `command` in turn."""
        chances = self._fixed_chances[branch]
        open_rows = (self._fixed_chances[self._firsts[command]] == _UNKNOWN).nonzero()[0]
        if not len(open_rows):
            return chances
        counts = self._counts[command]
        starts = counts.cumsum() - counts
        for number, places in groups(command[open_rows]):
            rows = open_rows[places]
            table = self._distributions(self._commands[number], batch.take(state[rows]))
            offsets = np.arange(table.shape[1])
            chances[starts[rows, np.newaxis] + offsets] = table
            if all(part.probability.is_constant for part in self._commands[number].branches):
                self._fixed_chances[self._firsts[number] + offsets] = table[0]
        return chances

    def _distributions(self, command: Command, batch: Batch) -> Array:
        """By state and branch: the chance, once all are seen to be a distribution."""
        columns = []
        for branch in command.branches:
            codes, numbers = batch.numbers(branch.probability, branch.place)
            if (least := min(numbers)) < 0:
                cause = f"this probability is negative: {as_float(least):.12g}. Correct it."
                raise batch.fault(
                    (np.array(numbers, dtype=object) == least)[codes], branch.place, cause
                )
            columns.append(self._ledger.codes(numbers)[codes])
        table = np.column_stack(columns)
        for row in dict.fromkeys(map(tuple, table.tolist())):
            if row in self._checked:
                continue
            total = sum(self._ledger.numbers[code] for code in row)
            if abs(total - 1) > ROW_TOLERANCE:
                cause = (
                    f"the probabilities sum to {as_float(total):.12g}, not 1. Correct them; a "
                    "fraction can be written as 1/3."
                )
                raise batch.fault((table == row).all(axis=1), command.place, cause)
            self.has_rounded_rows |= total != 1
            self._checked.add(row)
        return table
