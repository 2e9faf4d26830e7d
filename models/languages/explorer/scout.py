"""Runs ahead along a counter, where a search level by level would find few states at a time.

A queue of 100,000 places has as many levels, and array operations gain nothing on a level of one
state. The scout guesses a block of states further along, steps from all of them at once, and
reports those that prove to be reachable. A bad guess only costs time.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from aoecheck.models.languages.batch import Context, StateFault
from aoecheck.models.languages.explorer.firing import Crowded
from aoecheck.models.languages.explorer.state_table import StateTable
from aoecheck.models.languages.explorer.stepper import Stepper
from aoecheck.models.languages.network import Network
from aoecheck.support.rationals import Array

_NARROW = 128  # states in a level
_PATIENCE = 12  # narrow levels before a guess
_FIRST_GUESS = 2048  # states
_ATTEMPTS = 8


class Scout:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._narrow_levels = 0
        self._patience = _PATIENCE
        self._guess_size = _FIRST_GUESS

    @cached_property
    def _stepper(self) -> Stepper:
        # With a context of its own, so that nothing met in an unreachable state is reported.
        return Stepper(self._network, Context())

    def extend(self, table: StateTable, explored: int) -> None:
        """Call after each level. It may add reachable states to the table."""
        frontier = table.states[explored:]
        if not 0 < len(frontier) < _NARROW or not self._network.variables:
            return
        self._narrow_levels += 1
        if self._narrow_levels < self._patience:
            return
        self._narrow_levels = 0
        known = len(table)
        recent = table.states[-_PATIENCE * len(frontier) :]
        guess = self._guess(frontier, recent)
        table.add(self._reachable(frontier, guess))
        if len(table) - known > len(guess) // 8 + _PATIENCE * len(frontier):
            self._patience = _PATIENCE
            self._guess_size = min(2 * self._guess_size, self._stepper.batch_size)
        else:
            self._patience *= 2
            self._guess_size = _FIRST_GUESS

    def _guess(self, frontier: Array, recent: Array) -> Array:
        """The recent states, with their busiest variable at every value near the frontier's."""
        counter = int(np.argmax([len(np.unique(column)) for column in recent.T]))
        variable = self._network.variables[counter]
        others = recent.copy()
        others[:, counter] = 0
        others = np.unique(others, axis=0)
        reach = self._guess_size // (2 * len(others))
        middle = int(frontier[-1, counter])
        values = np.arange(
            max(middle - reach, variable.low), min(middle + reach, variable.high) + 1
        )
        guess = others.repeat(len(values), axis=0)
        guess[:, counter] = np.tile(values, len(others))
        return guess

    def _reachable(self, frontier: Array, guess: Array) -> Array:
        """The states that the frontier leads to by way of guessed ones, nearest first."""
        block = StateTable(self._stepper.layout)
        block.add(frontier)
        block.add(guess)
        tried = np.arange(len(block))
        for _ in range(_ATTEMPTS):
            try:
                step = self._stepper.step(block.states[tried], self._stepper.usual_room)
                break
            except StateFault as fault:
                # If such a state is reachable, the search proper will meet it and report it.
                tried = np.delete(tried, fault.states)
                if not len(tried):
                    return frontier
            except Crowded:
                return frontier
        else:
            return frontier
        targets = np.append(block.add(step.successors), np.arange(len(frontier)))
        root = len(block)
        sources = np.append(
            tried[step.choices.state[step.choices.choice]], np.full(len(frontier), root)
        )
        graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(root + 1, root + 1))
        return block.states[breadth_first_order(graph, root, return_predecessors=False)[1:]]
