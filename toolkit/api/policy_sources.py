"""From a policy's name, file or object to its table."""

import os
from pathlib import Path

from aoecheck.models.repeater.baselines import BASELINES, Baseline
from aoecheck.models.repeater.policy_file import read_policy, transfer
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.decimals import whole_number
from aoecheck.support.errors import InputError, excerpt, suggestion
from aoecheck.support.files import PathLike
from aoecheck.verification.proofs.prover import Prover

PolicySource = PolicyTable | PathLike
OPTIMAL = "optimal"


def resolve_policy(
    policy: PolicySource, prover: Prover, tau: int
) -> tuple[PolicyTable, str, list[str]]:
    """The table, what to call it, and warnings."""
    kernel, tau = prover.kernel, whole_number(tau, "`tau`", 0)
    if isinstance(policy, PolicyTable):
        table, warnings = transfer(policy, kernel)
        return table, "the policy", warnings
    if not isinstance(policy, str | os.PathLike):
        raise InputError(
            f"`policy`: {excerpt(policy)} is not a name, a file or a scenario's policy."
        )
    name = str(policy).lower().replace("_", "-")
    if name == OPTIMAL:
        return prover.optimum().policy, "the optimal policy", []
    if name in BASELINES:
        return PolicyTable.from_baseline(kernel, Baseline(name, tau)), name, []
    if not Path(policy).suffix and not Path(policy).exists():
        hint = suggestion(name, (*BASELINES, OPTIMAL))
        raise InputError(
            f"`policy`: {excerpt(str(policy))} is neither a policy's name nor a file. {hint}"
        )
    table, warnings = read_policy(policy, kernel)
    return table, Path(policy).name, warnings
