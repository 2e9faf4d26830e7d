"""How a certificate stores a schedule's witnesses and policies. See docs/formats.md."""

from fractions import Fraction

import numpy as np

from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.schedules.schedule_policy import SchedulePolicy
from aoecheck.support.decimals import written
from aoecheck.support.rationals import Array
from aoecheck.verification.proofs.schedules.schedule_proof import LoopWitness


class ScheduleEncoder:
    version = 2

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def witness(self, witness: LoopWitness, is_upper: bool) -> object:
        record = {"slot": witness.slot, "top": witness.top, "bias": _listed(witness.bias)}
        if witness.slope is not None:
            record["slope_base"] = witness.slope_base
            record["slope"] = _listed(witness.slope)
        return record

    def policy(self, policy: SchedulePolicy) -> object:
        lines = policy.lines
        memory, pattern = np.divmod(lines.position, self._kernel.shape[1])
        names, action = policy.actions()
        used, places = np.unique(lines.chance.codes, return_inverse=True)
        chances, kinds = np.unique(lines.chance.table[used], return_inverse=True)
        return {
            "actions": names,
            "chances": [written(Fraction(str(each))) for each in chances],
            "memory": memory.tolist(),
            "pattern": pattern.tolist(),
            "from_slot": lines.from_slot.tolist(),
            "from_aoe": lines.from_aoe.tolist(),
            "action": action.tolist(),
            "chance": kinds[places].tolist(),
        }

    def further_keys(self) -> dict[str, object]:
        return {"memories": self._kernel.memories}


def _listed(values: Array) -> object:
    """With null for a state that is left out."""
    numbers = values.astype(object)
    numbers[~np.isfinite(values)] = None
    return numbers.tolist()
