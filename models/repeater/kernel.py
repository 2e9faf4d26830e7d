"""A slot's dynamics over (memory, visibility), which do not depend on the AoE.

A *position* is a memory and a pattern, numbered `memory * patterns + pattern`. A memory's
actions fill its first *options*, those with no swap first. A *choice* is an option of a memory,
numbered `option * memories + memory`. A *reset* is where a delivery leads: an age and a memory,
which need not be empty, since a link can be won in the same slot or held under the delivered pair.

The kernel keeps the slot's two phases apart (see `dynamics`), which takes far less memory than
their products, `stay` and `deliver`. Those are worked out when they are first used.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from aoecheck.models.repeater.dynamics import NO_DELIVERY
from aoecheck.models.repeater.naming import EMPTY, Action, Memory, Segment, held_spans
from aoecheck.models.repeater.packing import Segments
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.search import search
from aoecheck.models.repeater.size import estimate
from aoecheck.models.repeater.sky import Sky, build_sky
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array, Matrix, Rationals, spans

NO_ACTION = -1


class Luck(NamedTuple):
    """What has to happen for each entry of `stay` or of `deliver`."""

    swap_chance: Rationals  # of what its swaps did
    won: Array  # the mask of the links that succeeded
    lost: Array  # and of those that were attempted and failed


class _Deliveries(NamedTuple):
    matrix: Matrix
    reset_age: Array
    reset_memory: Array


class _Spread(NamedTuple):
    """Rows of a matrix over choices, with the sky's moves multiplied in."""

    indptr: Array
    columns: Array
    entry: Array  # by new entry: the matrix's own
    move: Array  # by new entry: the sky's, among those that are not 0


@dataclass(frozen=True, eq=False)
class Kernel:
    scenario: Scenario
    sky: Sky
    ages: Array  # [memory, span]: the age of each of `held_spans`, or EMPTY
    actions: Array  # [option, memory]: `Action.code`, or NO_ACTION
    # [option, memory]: the mask of the links requested. With `requests = "always"` it is no part
    # of the action, so a memory has the same action once for each pattern.
    requests: Array
    swapping: Matrix  # choice -> interim, without a delivery
    delivering: Matrix  # choice -> interim, with one
    delivery_age: Array  # by choice: the one age that it can deliver, or NO_DELIVERY
    linking: Matrix  # interim -> memory
    attempted: Array  # by interim: the mask of the links that it attempts
    won: Array  # by entry of `linking`: the mask of those that succeed

    @property
    def shape(self) -> tuple[int, int]:
        """Memories by patterns: the shape of one layer of values."""
        return len(self.ages), len(self.sky.patterns)

    @property
    def positions(self) -> int:
        return len(self.ages) * len(self.sky.patterns)

    @cached_property
    def memory_numbers(self) -> dict[Memory, int]:
        return {memory: number for number, memory in enumerate(self.memories)}

    @cached_property
    def allowed(self) -> Array:
        """[option, memory, pattern]: whether the option exists and suits the visibility."""
        requests = self.requests[..., None]
        visible = self.sky.visible_masks.astype(requests.dtype)
        if self.scenario.requests == "always":
            suits = requests == visible
        else:
            suits = requests & ~visible == 0
        return (self.actions[..., None] != NO_ACTION) & suits

    @cached_property
    def stay(self) -> Matrix:
        """Choice -> memory, without a delivery."""
        return self.swapping.product(self.linking)

    @property
    def deliver(self) -> Matrix:
        """Choice -> reset."""
        return self._deliveries.matrix

    @property
    def reset_age(self) -> Array:
        """By reset: the age of the delivered pair, which decides its fidelity."""
        return self._deliveries.reset_age

    @property
    def reset_aoe(self) -> Array:
        """By reset: the AoE of the next slot, before any cap."""
        return self.reset_age + 1 if self.scenario.instant else self.reset_age

    @property
    def reset_memory(self) -> Array:
        return self._deliveries.reset_memory

    @cached_property
    def _deliveries(self) -> _Deliveries:
        memories = len(self.ages)
        matrix = self.delivering.product(self.linking)
        landing = self.delivery_age[matrix.entry_rows] * memories + matrix.indices
        resets, reset = np.unique(landing, return_inverse=True)
        by_reset = Matrix(matrix.indptr, reset, matrix.entries, len(resets))
        return _Deliveries(by_reset, *np.divmod(resets, memories))

    @cached_property
    def delivery_chance(self) -> Rationals:
        """By choice."""
        return self.delivering.times(Rationals.constant(1, self.delivering.width))

    @cached_property
    def exact_attempts(self) -> Rationals:
        """By choice: the expected number of links attempted."""
        if not self.scenario.instant:  # Then every request is one.
            return Rationals.of(np.bitwise_count(self.requests).ravel())
        by_interim = Rationals.of(np.bitwise_count(self.attempted))
        return self.swapping.times(by_interim) + self.delivering.times(by_interim)

    @cached_property
    def attempts(self) -> Array:
        """`exact_attempts`, in floats."""
        by_interim = np.bitwise_count(self.attempted).astype(float)
        return self.swapping @ by_interim + self.delivering @ by_interim

    def luck(self, delivering: bool) -> Luck:
        """By entry of `deliver`, or else of `stay`. With it, other link chances can be put in."""
        first = self.delivering if delivering else self.swapping
        lengths = np.diff(self.linking.indptr)[first.indices]
        won = self.won[self.linking.entries_of(first.indices)]
        lost = np.repeat(self.attempted[first.indices], lengths) & ~won
        swap_chance = Rationals(np.repeat(first.entries.codes, lengths), first.entries.table)
        return Luck(swap_chance, won, lost)

    @cached_property
    def memories(self) -> list[Memory]:
        return [self.memory(number) for number in range(len(self.ages))]

    def memory(self, number: int) -> Memory:
        ages = zip(held_spans(self.scenario.links), self.ages[number].tolist(), strict=True)
        return tuple(sorted(Segment(*ends, age) for ends, age in ages if age != EMPTY))

    def action(self, option: int, memory: int) -> Action:
        return Action.from_code(int(self.actions[option, memory]), self.scenario.links)

    def options_of(self, codes: Array) -> Array:
        """[memory, pattern]: the option with that action code, or NO_ACTION if none is allowed."""
        options = np.full(self.shape, NO_ACTION)
        for option, actions in enumerate(self.actions):
            options[self.allowed[option] & (actions[:, None] == codes)] = option
        return options

    def valuations(self, positions: Array) -> Array:
        """[position, variable]: the values of `variable_names`, all but the AoE."""
        memory, pattern = np.divmod(positions, len(self.sky.patterns))
        return np.hstack([np.array(self.sky.patterns)[pattern], self.ages[memory]])

    def lowest_aoe(self, top: int) -> int:
        """The first layer. With slotted swaps, no delivery is younger than one slot per link."""
        return 1 if self.scenario.instant else min(self.scenario.links, top)

    def with_sky(self, matrix: Matrix, options: Array, positions: Array) -> Matrix:
        """Rows of a matrix over choices, for these options and positions, with the next pattern
        multiplied in: column `c` becomes the columns `c * patterns + pattern`."""
        spread = self._spread(matrix, options, positions)
        chances, codes = np.unique(self.sky.exact[self.sky.floats > 0], return_inverse=True)
        entries = Rationals(
            matrix.entries.codes[spread.entry] * len(chances) + codes[spread.move],
            np.multiply.outer(matrix.entries.table, chances).ravel(),
        )
        return Matrix(spread.indptr, spread.columns, entries, matrix.width * len(self.sky.patterns))

    def moves(self, options: Array) -> csr_array:
        """Position -> position without a delivery, in floats, for one option by position."""
        spread = self._spread(self.stay, options, np.arange(self.positions))
        sky_chances = self.sky.floats[self.sky.floats > 0]
        chances = self.stay.entries.floats[spread.entry] * sky_chances[spread.move]
        shape = (self.positions, self.positions)
        return csr_array((chances, spread.columns, spread.indptr), shape=shape)

    def _spread(self, matrix: Matrix, options: Array, positions: Array) -> _Spread:
        memories, patterns = self.shape
        memory, pattern = np.divmod(positions, patterns)
        rows = options.astype(int) * memories + memory
        lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        source, target = np.nonzero(self.sky.floats)
        now = np.repeat(pattern, lengths)
        fanout = np.bincount(source, minlength=patterns)
        first_move = np.cumsum(fanout) - fanout
        move = spans(first_move[now], fanout[now])
        entry = np.repeat(matrix.entries_of(rows), fanout[now])
        indptr = np.append(0, np.cumsum(lengths * fanout[pattern]))
        return _Spread(indptr, matrix.indices[entry] * patterns + target[move], entry, move)


def build_kernel(scenario: Scenario) -> Kernel:
    """Build the kernel, or refuse at once a scenario for which it would not fit in memory."""
    estimate(scenario).require_kernel()
    progress("Building the model")
    sky = build_sky(scenario)
    slot = search(scenario, sky.visible_masks)
    memories = len(slot.held.age)
    option = _places_in_runs(slot.choices.memory)
    choice = option * memories + slot.choices.memory
    choices = (int(option.max()) + 1) * memories

    def by_choice(values: Array, elsewhere: int, dtype: type) -> Array:
        table: Array = np.full(choices, elsewhere, dtype=dtype)
        table[choice] = values
        return table.reshape(-1, memories)

    codes = slot.choices.swaps << scenario.links
    if scenario.requests == "chosen":
        codes |= slot.choices.requests
    row = choice[slot.swap_choice]

    def first_phase(kept: Array) -> Matrix:
        shape = (choices, slot.linking.height)
        return Matrix.from_entries(
            row[kept], slot.swap_interim[kept], slot.swap_chance[kept], shape
        )

    delivers = slot.swap_delivery != NO_DELIVERY
    delivery_age = np.full(choices, NO_DELIVERY)
    delivery_age[row[delivers]] = slot.swap_delivery[delivers]
    return Kernel(
        scenario,
        sky,
        ages=_ages_by_span(slot.held, scenario.links),
        actions=by_choice(codes, NO_ACTION, np.int32),
        requests=by_choice(slot.choices.requests, 0, np.int16),
        swapping=first_phase(~delivers),
        delivering=first_phase(delivers),
        delivery_age=delivery_age,
        linking=slot.linking,
        attempted=slot.attempted,
        won=slot.won,
    )


def _places_in_runs(values: Array) -> Array:
    """For each value, how many equal ones come directly before it."""
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    return np.arange(len(values)) - np.repeat(starts, np.diff(starts, append=len(values)))


def _ages_by_span(held: Segments, links: int) -> Array:
    columns = [
        np.where(held.right[:, left] == right, held.age[:, left], EMPTY)
        for left, right in held_spans(links)
    ]
    return np.column_stack(columns)
