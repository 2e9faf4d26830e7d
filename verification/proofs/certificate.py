"""Certificates as JSON. docs/formats.md describes the format."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.decimals import written
from aoecheck.support.display import plain
from aoecheck.support.rationals import Array, rational
from aoecheck.verification.checker.reading import FORMAT, VERSION
from aoecheck.verification.proofs.proof import Proof, Witness


def certificate_text(
    claim: str, subject: Mapping[str, Any], proof: Proof, tolerance: float, kernel: Any = None
) -> str:
    """`subject` has the keys that name the scenario or the model. A scenario needs its kernel."""
    witnesses: dict[str, Any] = {
        "prices": {name: written(price) for name, price in proof.prices.items()},
        "bound": proof.below and _witness(proof.below),
        "policies": [
            {
                "weight": written(achieved.weight),
                "policy": _policy(achieved.policy),
                "costs": {name: _witness(witness) for name, witness in achieved.costs.items()},
            }
            for achieved in proof.achieved
        ],
    }
    if kernel is not None:
        witnesses["positions"] = [
            {"visible": "".join(map(str, pattern)), "memory": memory}
            for memory in kernel.memories
            for pattern in kernel.sky.patterns
        ]
    head = plain(
        {
            "format": FORMAT,
            "version": VERSION,
            "claim": claim,
            "lower": proof.bounds.lower,
            "upper": proof.bounds.upper,
            "tolerance": tolerance,
            **subject,
            "budgets": {budget.name: budget.written() for budget in proof.budgets},
        }
    )
    # The claim stays readable at the top, above the long witnesses.
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
    lines.append(f' "witnesses": {json.dumps(witnesses, separators=(",", ":"), allow_nan=False)}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _witness(witness: Witness) -> dict[str, Any]:
    record: dict[str, Any] = {"first_aoe": witness.first_aoe} if witness.bias.ndim == 2 else {}
    for key, values in (("bias", witness.bias), ("gain", witness.gain), ("slope", witness.slope)):
        if values is not None:
            record[key] = _numbers(values.T)
    return record


def _numbers(values: Array) -> Any:
    def exact(value: Any) -> Any:
        if value is None:
            return None
        number = rational(value)
        return float(number) if abs(number) < 1e300 and float(number) == number else str(number)

    return (values if values.dtype == float else np.frompyfunc(exact, 1, 1)(values)).tolist()


def _policy(policy: PolicyTable | MdpPolicy) -> list[Any]:
    if isinstance(policy, MdpPolicy):
        first = policy.mdp.first_row[:-1]
        places: list[Any] = (policy.rows - first).tolist()
        for state, lottery in policy.lotteries.items():
            places[state] = {str(row - first[state]): written(p) for row, p in lottery}
        return places
    kernel, table = policy.kernel, []
    for (memory, pattern), starts in policy.changes().items():
        table.append(
            [
                [
                    policy.first_aoe + layer if layer else 0,
                    {
                        kernel.action(option, memory).name(kernel.scenario.links): written(chance)
                        for option, chance in policy.lottery(layer, memory, pattern)
                    },
                ]
                for layer in starts
            ]
        )
    return table
