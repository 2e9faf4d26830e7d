"""From a wait by position to bounds on the delivery time. docs/proofs.md gives the argument.

If w <= 1 + N w for every action, no policy waits less than w. If w >= 1 + N w under one policy,
with w above 0, that policy waits no longer. Any nearly right wait has a multiple of each kind.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.models.objectives import DELIVERY_TIME
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.solvers.least_wait import WaitSystem
from aoecheck.solvers.renewal.precision import precision_of
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.rationals import Array, Matrix, rational
from aoecheck.verification.proofs.general_proof import POLICY_ITERATION
from aoecheck.verification.proofs.proof import Proof, Witness, between


@dataclass(frozen=True)
class RoundedWait:
    """A wait that was computed with rounding, for the policy of `system`."""

    system: WaitSystem
    wait: Array

    def proof(self, policy: PolicyTable, least_ahead: Array) -> Proof:
        """`least_ahead` is N w, for the best of the actions that the lower bound is about."""
        acts = self.system.acts
        most = rational((self.wait - least_ahead)[acts].max()) + self._allowance
        least = rational((self.wait - self.system.ahead(self.wait))[acts].min()) - self._allowance
        below = self._divided(max(most, mpq(1)))
        above = self._divided(min(least, mpq(1))) if least > 0.5 else None
        return wait_proof(policy, self.wait, below, above)

    @property
    def _allowance(self) -> Any:
        """For w - N w, in which no term passes through more than so many roundings, and for those
        of dividing w. Twice the textbook bound, as in `rounding`."""
        kernel = self.system.kernel
        first_phase = max(_longest_row(kernel.swapping), _longest_row(self.system.swaps))
        roundings = len(kernel.sky.patterns) + _longest_row(kernel.linking) + first_phase + 12
        unit = mpq(precision_of(self.wait).unit)
        return 2 * roundings * unit * (2 * rational(self.wait.max()) + 1)

    def _divided(self, divisor: Any) -> Array:
        multiple = self.wait / precision_of(self.wait).number(divisor)
        if self.system.acts.all():
            return multiple
        return np.where(self.system.acts, multiple.astype(object), np.array(None))


def _longest_row(matrix: Matrix) -> int:
    return int(np.diff(matrix.indptr).max())


def from_the_start(kernel: Kernel, wait: Array) -> Any:
    """Exactly. The empty memory has the first positions."""
    shares = kernel.sky.long_run
    slots = sum(shares[pattern] * rational(wait[pattern]) for pattern in np.flatnonzero(shares))
    return slots - 1 if kernel.scenario.instant else slots


def wait_proof(policy: PolicyTable, wait: Array, below: Array, above: Array | None) -> Proof:
    kernel = policy.kernel
    lower = round_down(from_the_start(kernel, below))
    upper = math.inf if above is None else round_up(from_the_start(kernel, above))
    return Proof(
        between(from_the_start(kernel, wait), lower, upper),
        lower,
        upper,
        policy,
        top=1,
        below=Witness(below[None], first_aoe=1),
        above=None if above is None else Witness(above[None], first_aoe=1),
        solver=POLICY_ITERATION,
        objective=DELIVERY_TIME,
    )
