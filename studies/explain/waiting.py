"""How long a policy goes on without a delivery, while it does not change with the AoE."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.rationals import Array

LONGEST_WAIT = 2**47  # slots. Over more, rounding alone would drain the mass.
_SINGLE_STEPS = 8192
_MOST_DENSE_POSITIONS = 1000
_STRIDES_PER_DOUBLING = 64
_NOTHING_LEFT = 1e-12


class Waiting:
    """A mass of probability on the positions, which each delivery drains."""

    def __init__(self, policy: PolicyTable, aoe: int, mass: Array) -> None:
        """The policy acts as it does at `aoe`."""
        self._policy = policy
        self._layer = policy.layer(aoe)
        self._start = mass

    def left_after(self, slots: int) -> float:
        """The mass that has seen no delivery in so many slots."""
        first = self.first_slots
        if slots < len(first):
            return float(first[slots])
        if first[-1] <= _NOTHING_LEFT:
            return 0.0
        if len(self._positions) <= _MOST_DENSE_POSITIONS:
            return self._by_squaring(slots)
        times, left = self._by_strides
        return float(np.exp(np.interp(slots, times, np.log(left))))

    @cached_property
    def first_slots(self) -> Array:
        """`left_after` for 0, 1, 2 and more slots, until it is negligible or they are many."""
        return self._stepped[0]

    @cached_property
    def _stepped(self) -> tuple[Array, Array]:
        """With the mass at the end."""
        mass = self._start[self._positions]
        totals = [mass.sum()]
        while totals[-1] > _NOTHING_LEFT and len(totals) <= _SINGLE_STEPS:
            mass = self._flow @ mass
            totals.append(mass.sum())
        return np.array(totals), mass

    def _by_squaring(self, slots: int) -> float:
        mass = self._start[self._positions]
        for bit in range(slots.bit_length()):
            if bit == len(self._powers):
                self._powers.append(self._powers[-1] @ self._powers[-1])
            if slots >> bit & 1:
                mass = self._powers[bit] @ mass
        return float(mass.sum())

    @cached_property
    def _powers(self) -> list[Array]:
        """The flow over 1, 2, 4 and more slots."""
        return [self._flow.toarray()]

    @cached_property
    def _by_strides(self) -> tuple[Array, Array]:
        """By now only slow changes are left, so implicit steps of many slots follow them to about
        four digits. Two half steps, extrapolated against a whole one, are of second order."""
        totals, mass = self._stepped
        times = [len(totals) - 1]
        left = [totals[-1]]
        identity = eye_array(len(mass), format="csc")
        drain = (identity - self._flow).tocsc()
        stride = times[-1] // _STRIDES_PER_DOUBLING
        half = splu(identity + drain * (stride / 2))
        while left[-1] > _NOTHING_LEFT and times[-1] < LONGEST_WAIT:
            whole = splu(identity + drain * float(stride))
            for _ in range(_STRIDES_PER_DOUBLING):
                mass = 2 * half.solve(half.solve(mass)) - whole.solve(mass)
                times.append(times[-1] + stride)
                left.append(float(np.clip(mass.sum(), _NOTHING_LEFT, left[-1])))
            half = whole
            stride *= 2
        return np.array(times, dtype=float), np.array(left)

    @cached_property
    def _positions(self) -> Array:
        """Those that the mass can reach, which at long cutoffs are few of all."""
        kernel = self._policy.kernel
        reached = self._start > 0
        frontier = np.flatnonzero(reached)
        while len(frontier):
            row, options, _ = self._choices(frontier)
            following = np.unique(kernel.with_sky(kernel.stay, options, frontier[row]).indices)
            frontier = following[~reached[following]]
            reached[frontier] = True
        return np.flatnonzero(reached)

    @cached_property
    def _flow(self) -> csr_array:
        """[to, from] over `_positions`: the chance of that move, with no delivery."""
        kernel = self._policy.kernel
        row, options, chances = self._choices(self._positions)
        moves = kernel.with_sky(kernel.stay, options, self._positions[row]).floats.tocoo()
        target = np.searchsorted(self._positions, moves.col)
        size = len(self._positions)
        entries = (moves.data * chances[moves.row], (target, row[moves.row]))
        return csr_array(entries, shape=(size, size))

    def _choices(self, positions: Array) -> tuple[Array, Array, Array]:
        """By option that can be taken: its row in the sorted `positions`, itself, its chance."""
        rows = list(range(len(positions)))
        options = self._policy.runs.lookup(self._layer, positions).tolist()
        chances = [1.0 for _ in rows]
        for (layer, memory, pattern), lottery in self._policy.lotteries.items():
            position = memory * self._policy.kernel.shape[1] + pattern
            row = int(np.searchsorted(positions, position))
            if layer == self._layer and position in positions[row : row + 1]:
                chances[row] = 0.0
                for option, chance in lottery:
                    rows.append(row)
                    options.append(option)
                    chances.append(float(chance))
        return np.array(rows, dtype=int), np.array(options, dtype=int), np.array(chances)
