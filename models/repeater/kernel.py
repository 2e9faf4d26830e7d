"""A slot's dynamics over (memory, visibility), which do not depend on the AoE.

A *position* is a memory and a pattern, numbered `memory * patterns + pattern`. A memory's
actions fill its first *options*, with `wait` as option 0. A *choice* is an option of a memory,
numbered `option * memories + memory`. A *reset* is where a delivery leads: an age and a memory,
which from four links on need not be empty, since a link can be held under a delivered segment.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aoecheck.models.repeater.dynamics import explore
from aoecheck.models.repeater.naming import EMPTY, Action, Memory, Segment, held_spans
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.models.repeater.sky import Sky, build_sky
from aoecheck.support.rationals import Array, Matrix, Rationals, spans

NO_ACTION = -1


@dataclass(frozen=True, eq=False)
class Kernel:
    scenario: Scenario
    sky: Sky
    ages: Array  # [memory, span]: the age of each of `held_spans`, or EMPTY
    actions: Array  # [option, memory]: `Action.code`, or NO_ACTION
    stay: Matrix  # choice -> memory, without a delivery
    deliver: Matrix  # choice -> reset
    reset_age: Array
    reset_memory: Array

    @property
    def shape(self) -> tuple[int, int]:
        """Memories by patterns: the shape of one layer of values."""
        return len(self.ages), len(self.sky.patterns)

    @property
    def positions(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def allowed(self) -> Array:
        """[option, memory, pattern]: whether the option exists and its requests are visible."""
        requests = self.actions[..., None] % 2**self.scenario.links
        return (self.actions[..., None] != NO_ACTION) & (requests & ~self.sky.visible_masks == 0)

    @cached_property
    def attempts(self) -> Array:
        """By choice: the number of links requested."""
        return np.bitwise_count(np.maximum(self.actions, 0) % 2**self.scenario.links).ravel()

    @cached_property
    def memories(self) -> list[Memory]:
        ends = held_spans(self.scenario.links)
        return [
            tuple(sorted(Segment(*e, age) for e, age in zip(ends, row, strict=True) if age > 0))
            for row in self.ages.tolist()
        ]

    def action(self, option: int, memory: int) -> Action:
        return Action.from_code(int(self.actions[option, memory]), self.scenario.links)

    def valuations(self, positions: Array) -> Array:
        """[position, variable]: the values of `variable_names`, all but the AoE."""
        memory, pattern = np.divmod(positions, self.shape[1])
        return np.hstack([np.array(self.sky.patterns)[pattern], self.ages[memory]])

    def lowest_aoe(self, top: int) -> int:
        """The first layer: no delivery is younger than one slot per link."""
        return min(self.scenario.links, top)

    def with_sky(self, matrix: Matrix, options: Array, positions: Array) -> Matrix:
        """Rows of a matrix over choices, for these options and positions, with the next pattern
        multiplied in: column `c` becomes the columns `c * patterns + pattern`."""
        indptr, columns, entry, move = self._spread(matrix, options, positions)
        chances, codes = np.unique(self.sky.exact[self.sky.floats > 0], return_inverse=True)
        entries = Rationals(
            matrix.entries.codes[entry] * len(chances) + codes[move],
            np.multiply.outer(matrix.entries.table, chances).ravel(),
        )
        return Matrix(indptr, columns, entries, matrix.width * self.shape[1])

    def moves(self, options: Array) -> csr_array:
        """Position -> position without a delivery, in floats, for one option by position."""
        indptr, columns, entry, move = self._spread(self.stay, options, np.arange(self.positions))
        chances = self.stay.entries.floats[entry] * self.sky.floats[self.sky.floats > 0][move]
        return csr_array((chances, columns, indptr), shape=(self.positions,) * 2)

    def _spread(self, matrix: Matrix, options: Array, positions: Array) -> tuple[Array, ...]:
        """Row starts and columns; and by entry, the entry of `matrix` and the sky's move."""
        memories, patterns = self.shape
        memory, pattern = np.divmod(positions, patterns)
        rows = options.astype(int) * memories + memory
        lengths = np.diff(matrix.indptr)[rows]
        source, target = np.nonzero(self.sky.floats)
        now = np.repeat(pattern, lengths)
        fanout = np.bincount(source, minlength=patterns)
        move = spans(np.searchsorted(source, np.arange(patterns))[now], fanout[now])
        entry = np.repeat(matrix.entries_of(rows), fanout[now])
        indptr = np.append(0, np.cumsum(lengths * fanout[pattern]))
        return indptr, matrix.indices[entry] * patterns + target[move], entry, move


def build_kernel(scenario: Scenario) -> Kernel:
    """Build the kernel, or refuse at once a scenario whose values would not fit in memory."""
    estimate(scenario).require_layers(least_top(scenario))
    sky = build_sky(scenario)
    masks = np.arange(2**scenario.links)
    slot = explore(scenario, masks[(masks[:, None] & ~sky.visible_masks == 0).any(axis=1)])
    memories = len(slot.age)

    # Each memory's choices are consecutive, so an option is the distance from the first.
    _, first = np.unique(slot.choice_memory, return_index=True)
    option = np.arange(len(slot.choice_memory)) - first[slot.choice_memory]
    actions = np.full((option.max() + 1, memories), NO_ACTION)
    actions[option, slot.choice_memory] = slot.choice_action
    row = (option * memories + slot.choice_memory)[slot.outcome_choice]

    def matrix(kept: Array, columns: Array, width: int) -> Matrix:
        chances = slot.outcome_probability[kept]
        return Matrix.from_entries(row[kept], columns, chances, (actions.size, width))

    delivers = slot.outcome_delivery > 0
    landing = (slot.outcome_delivery * memories + slot.outcome_memory)[delivers]
    resets, reset = np.unique(landing, return_inverse=True)
    ages = [
        np.where((slot.right[:, left] == right) & (slot.age[:, left] > 0), slot.age[:, left], EMPTY)
        for left, right in held_spans(scenario.links)
    ]
    return Kernel(
        scenario,
        sky,
        np.column_stack(ages),
        actions,
        stay=matrix(~delivers, slot.outcome_memory[~delivers], memories),
        deliver=matrix(delivers, reset, len(resets)),
        reset_age=resets // memories,
        reset_memory=resets % memories,
    )
