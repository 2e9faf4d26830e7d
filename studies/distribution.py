"""The long-run distribution of the AoE under a policy."""

from functools import cached_property

import numpy as np

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.rationals import Array

LEVELS = (0.5, 0.9, 0.99, 0.999)
_MOST_DENSE_POSITIONS = 1500
_MOST_SPARSE_STEPS = 100_000
_MOST_DOUBLINGS = 62
_CURVE_POINTS = 300


class Distribution:
    """Past the top, with no cap, the share of slots falls as the top layer's moves empty it."""

    def __init__(self, policy: PolicyTable, occupation: Array, top: int) -> None:
        self.top, self.capped = top, policy.kernel.scenario.max_age is not None
        self.ages = np.arange(top + 1 - len(occupation), top + 1)
        self.shares = occupation.sum(axis=1)  # The last is for `top` and above.
        kernel, layer = policy.kernel, policy.layer(top)
        moves = kernel.moves(policy.options[layer].ravel()).tolil()
        for (where, memory, pattern), lottery in policy.lotteries.items():
            if where == layer:
                options, chances = zip(*lottery, strict=True)
                position = memory * kernel.shape[1] + pattern
                rows = kernel.with_sky(
                    kernel.stay, np.array(options), np.full(len(options), position)
                )
                moves[position] = np.array(chances, dtype=float) @ rows.floats
        held = np.flatnonzero(occupation[-1] > 0)
        self._moves, self._mass = moves.tocsr()[held][:, held], occupation[-1][held]

    def above(self, age: int) -> float:
        """The share of slots with a higher AoE; NaN if that is too far out to compute."""
        if age < self.top or self.capped:
            return float(self.shares[self.ages > age].sum())
        steps, mass = age + 1 - self.top, self._mass
        if len(mass) > _MOST_DENSE_POSITIONS:
            return self._stepped[steps] if steps < len(self._stepped) else np.nan
        for bit in range(steps.bit_length()):
            if steps >> bit & 1:
                mass = mass @ self._power(bit)
        return float(mass.sum())

    @cached_property
    def _powers(self) -> list[Array]:
        return [self._moves.toarray()]

    def _power(self, bit: int) -> Array:
        while len(self._powers) <= bit:
            self._powers.append(self._powers[-1] @ self._powers[-1])
        return self._powers[bit]

    @cached_property
    def _stepped(self) -> list[float]:
        mass, totals = self._mass, [float(self._mass.sum())]
        while totals[-1] > 1e-12 and len(totals) < _MOST_SPARSE_STEPS:
            mass = mass @ self._moves
            totals.append(float(mass.sum()))
        return totals + [0.0] * (2 * (len(totals) + self.top) * (totals[-1] <= 1e-12))

    def quantile(self, level: float) -> int | None:
        """The least AoE that at least this share of slots stay within, or None if there is none."""
        low, high = 0, self.top
        while not self.above(high) <= 1 - level:
            low, high = high, 2 * high
            if high.bit_length() > _MOST_DOUBLINGS:
                return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.above(middle) <= 1 - level else (middle, high)
        return high

    def quantiles(self) -> dict[str, int | None]:
        return {str(level): self.quantile(level) for level in LEVELS}

    def survival_curve(self) -> tuple[Array, Array]:
        last = self.top if self.capped else self.quantile(LEVELS[-1]) or 10 * self.top
        ages = np.unique(np.linspace(0, last, _CURVE_POINTS).astype(int))
        return ages, np.array([self.above(age) for age in ages.tolist()])
