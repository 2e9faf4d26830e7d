"""One step from each state of a batch."""

from dataclasses import dataclass

import numpy as np

from aoecheck.models.languages.batch import Batch, Context
from aoecheck.models.languages.explorer.effects import Effects
from aoecheck.models.languages.explorer.firing import Choices, Firing
from aoecheck.models.languages.explorer.ledger import Ledger
from aoecheck.models.languages.expressions import nodes
from aoecheck.models.languages.network import Network
from aoecheck.support.rationals import Array

_LARGEST_BATCH = 2**15
_VALUES_PER_BATCH = 2**24  # A batch keeps the values of every node, in each of its states.
_CELLS_PER_BATCH = 2**24  # and every variable, for each of its moves


@dataclass(frozen=True)
class Step:
    choices: Choices
    successors: Array  # by move


class Stepper:
    def __init__(self, network: Network, context: Context) -> None:
        self.context = context
        self.ledger = Ledger()
        self.firing = Firing(network, self.ledger)
        self.effects = Effects(network, self.firing.branches, context, self.ledger)
        self.layout = self.effects.layout
        guards = [command.guard for command in network.commands()]
        node_count = len(guards) + sum(1 for _ in nodes(*guards))
        self.batch_size = int(np.clip(_VALUES_PER_BATCH // (node_count + 1), 64, _LARGEST_BATCH))
        self.usual_room = _CELLS_PER_BATCH // (self.layout.width + 8)

    def step(self, states: Array, room: float) -> Step:
        """Raises `Crowded`, before any large array is made, if there are over `room` moves."""
        batch = Batch(self.context, self.layout.columns(states), np.arange(len(states)))
        choices = self.firing.choices(batch, room)
        after = self.effects.perform(states, choices.state[choices.choice], choices.branches)
        return Step(choices, after.states)
