"""A scenario's witnesses and policies, as a certificate stores them: in full if they are small."""

from fractions import Fraction
from typing import Any

import numpy as np

from aoecheck.models.objectives import AOE
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import EMPTY, Action, held_spans
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.support.decimals import written
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.arithmetic import EXACT, FLOATS
from aoecheck.verification.checker.work import Extent
from aoecheck.verification.proofs.array_text import listed, packed, packed_wholes
from aoecheck.verification.proofs.certificate import witnesses_in
from aoecheck.verification.proofs.proof import Proof, Witness

_MOST_LISTED_STATES = 30_000
# All that version 1 knows of.
_FIRST_KEYS = {
    *("p_link", "p_swap", "cutoff", "max_age", "visibility", "joint_visibility"),
    *("coherence_time", "slot_seconds"),
}
_FIRST_BUDGETS = {"max_attempts", "min_rate", "min_fidelity", "max_violation"}


class ScenarioEncoder:
    def __init__(self, kernel: Kernel, proof: Proof) -> None:
        self._kernel = kernel
        self._proof = proof
        self._is_small = kernel.positions * max(proof.top, 1) <= _MOST_LISTED_STATES

    @property
    def version(self) -> int:
        scenario = self._kernel.scenario
        proof = self._proof
        is_first = (
            self._is_small
            and proof.objective == AOE
            and scenario.to_dict().keys() <= _FIRST_KEYS
            and all(budget.name in _FIRST_BUDGETS for budget in proof.budgets)
            and proof.top >= (scenario.max_age or least_top(scenario))
        )
        return 1 if is_first else 2

    def checking_seconds(self) -> float:
        """About how long the checker will take."""
        kernel = self._kernel
        size = estimate(kernel.scenario)
        choices = int(kernel.allowed.sum())
        extent = Extent(
            kernel.positions, kernel.shape[1], choices, size.swap_outcomes, size.outcomes
        )
        seconds = extent.writing_seconds()
        if self._proof.infinite:
            return seconds + extent.search_seconds(1)
        for witness in witnesses_in(self._proof):
            if isinstance(witness, Witness):
                seconds += extent.witness_seconds(len(witness.bias), 0, FLOATS)
            else:
                seconds += extent.witness_seconds(
                    1, witness.top, EXACT if self._is_small else FLOATS
                )
        return seconds

    def witness(self, witness: Any, is_upper: bool) -> object:
        if not isinstance(witness, Witness):
            if not self._is_small:
                return self._short(witness, is_upper)
            witness = witness.full()
        as_text = listed if self._is_small else packed
        record = {"first_aoe": witness.first_aoe, "bias": as_text(witness.bias.T)}
        if witness.gain is not None:
            record["gain"] = as_text(witness.gain.T)
        if witness.slope is not None:
            record["slope"] = as_text(witness.slope)
        return record

    def _short(self, witness: Any, is_upper: bool) -> object:
        kernel = self._kernel
        record = {"first_aoe": witness.top, "bias": packed(witness.top_bias.reshape(-1, 1))}
        if witness.slope is not None:
            record["slope"] = packed(witness.slope)
        below = kernel.reset_aoe < witness.top
        if below.any():
            # The gain holds both as a float and as printed, and a claim may rest on either.
            readings = (Fraction(witness.gain), Fraction(repr(float(witness.gain))))
            resets = np.column_stack([kernel.reset_aoe, kernel.reset_memory])
            record["sweep"] = {
                "gain": written(min(readings) if is_upper else max(readings)),
                "resets": packed_wholes(resets[below]),
                "bias": packed(witness.resets[below]),
            }
        return record

    def policy(self, policy: PolicyTable) -> object:
        position, since, decision, decisions = _runs(policy)
        if not self._is_small:
            return {
                "decisions": decisions,
                "counts": packed_wholes(np.bincount(position, minlength=self._kernel.positions)),
                "since": packed_wholes(since),
                "decision": packed_wholes(decision),
            }
        table: list[list[object]] = [[] for _ in range(self._kernel.positions)]
        for at, aoe, number in np.column_stack([position, since, decision]).tolist():
            table[at].append([aoe, decisions[number]])
        return table

    def further_keys(self) -> dict[str, object]:
        kernel = self._kernel
        patterns = ["".join(map(str, pattern)) for pattern in kernel.sky.patterns]
        if not self._is_small:
            return {"positions": {"patterns": patterns, **packed_memories(kernel)}}
        pairs = [(memory, pattern) for memory in kernel.memories for pattern in patterns]
        return {"positions": [{"visible": pattern, "memory": memory} for memory, pattern in pairs]}


def packed_memories(kernel: Kernel) -> dict[str, object]:
    """How many segments each memory has, and all those segments, by their left nodes."""
    spans = np.array(held_spans(kernel.scenario.links))
    order = np.argsort(spans[:, 0], kind="stable")
    ages = kernel.ages[:, order]
    is_held = ages != EMPTY
    segments = np.column_stack([spans[order][np.nonzero(is_held)[1]], ages[is_held]])
    return {"counts": packed_wholes(is_held.sum(axis=1)), "segments": packed_wholes(segments)}


def _runs(policy: PolicyTable) -> tuple[Array, Array, Array, list[dict[str, object]]]:
    """By run its position, its first AoE and its decision's number; then the decisions."""
    kernel = policy.kernel
    links = kernel.scenario.links
    numbers: dict[Any, int] = {}
    runs = []
    for position, ((memory, pattern), starts) in enumerate(policy.changes().items()):
        for layer in starts:
            lottery = policy.lottery(layer, memory, pattern)
            key = tuple((int(kernel.actions[option, memory]), chance) for option, chance in lottery)
            since = policy.first_aoe + layer if layer else 0
            runs.append((position, since, numbers.setdefault(key, len(numbers))))
    decisions: list[dict[str, object]] = [
        {Action.from_code(code, links).name(links): written(chance) for code, chance in key}
        for key in numbers
    ]
    position_of, since_of, decision_of = np.array(runs).T
    return position_of, since_of, decision_of, decisions
