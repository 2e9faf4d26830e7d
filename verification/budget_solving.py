"""From proofs under budgets to the results that users see."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoecheck.models.budgets import Budget, require_for_model, require_for_scenario
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.repeater.flat import Flat
from aoecheck.support.rationals import Array
from aoecheck.verification.metrics import measure
from aoecheck.verification.proofs.budget_proof import (
    BudgetProof,
    Setting,
    occupation,
    prove_with_budgets,
    reward_averages,
)
from aoecheck.verification.proofs.prover import Prover
from aoecheck.verification.proofs.scenario_budgets import allows_no_requests, prove_scenario_budgets
from aoecheck.verification.results import Bounds, BudgetUse, CapEffect, Solution
from aoecheck.verification.solve import (
    model_fields,
    scenario_certificate,
    scenario_fields,
    signed,
    solve_scenario,
)

_RESTING = 1e-9
_LONG_AT_CAP = 0.01


def solve_scenario_with_budgets(
    prover: Prover, budgets: list[Budget], for_rate: bool, seconds: float = math.inf
) -> tuple[Solution, BudgetProof, Flat]:
    require_for_scenario(budgets, prover.scenario)
    proof, flat = prove_scenario_budgets(prover, budgets, for_rate, seconds)
    is_uncapped_aoe = prover.scenario.max_age is None and not for_rate
    if proof.nearest is None and is_uncapped_aoe and prover.hopeless:
        return solve_scenario(prover)[0], proof, flat
    if proof.nearest is None and is_uncapped_aoe and allows_no_requests(budgets):
        fields = scenario_fields(prover, Bounds(math.inf, math.inf, math.inf), flat.top)
        reason = "max_attempts is 0, and without requests nothing is delivered"
        uses = {budget.name: BudgetUse(float(budget.limit)) for budget in budgets}
        return Solution(**fields, infinite=True, reason=reason, budgets=uses), proof, flat
    bounds = signed(proof.value, proof.lower, proof.upper, for_rate)
    objective = "rate" if for_rate else "aoe"
    fields = scenario_fields(prover, bounds, flat.top)
    fields["objective"] = objective
    if is_uncapped_aoe and "problems" in fields:
        reason = (
            f"The solver stopped its AoE counter at {flat.top}. Under these budgets the best "
            "policy may still change above that, which the bounds allow for."
        )
        fields["problems"] += (reason,)
    if proof.evidence:
        limits = {budget.name: budget.written() for budget in budgets}
        claim = {"objective": objective, "budgets": limits}
        fields["_certificate"] = scenario_certificate(prover, bounds, proof.evidence, **claim)
    if for_rate or proof.strategy is None:
        fields["value_seconds"] = None
    if proof.strategy:
        fields |= _policy_fields(flat, proof.strategy, for_rate)
    return _with_budgets(Solution(**fields), proof, budgets, for_rate), proof, flat


def solve_model_with_budgets(
    model: GeneralModel, parts: Components, budgets: list[Budget], tolerance: float
) -> tuple[Solution, BudgetProof]:
    require_for_model(budgets, model.mdp)
    proof = prove_with_budgets(Setting(parts, model.cost), budgets, tolerance)
    bounds = signed(proof.value, proof.lower, proof.upper, model.maximise)
    limits = {budget.name: budget.written() for budget in budgets}
    fields = model_fields(model, [bounds], proof.evidence, tolerance, budgets=limits)
    solution = Solution(**fields, policy=proof.strategy)
    return _with_budgets(solution, proof, budgets, model.maximise), proof


def _policy_fields(flat: Flat, strategy: MdpPolicy, for_rate: bool) -> dict[str, Any]:
    shares, policy = occupation(strategy), flat.policy(strategy)
    layered = flat.layered(np.bincount(flat.mdp.row_state, shares), 0.0)
    metrics = measure(policy, layered.reshape(len(layered), -1), flat.top)
    cap, warnings, at_cap = flat.kernel.scenario.max_age, [], metrics.time_at_cap or 0.0
    if cap and not for_rate and _resting_share(flat, shares) > _RESTING:
        warnings.append(
            f"This policy cheats by resting at the cap of {cap}, where waiting is free: it idles "
            f"there when it could request, and is there {at_cap:.1%} of the time. Its true AoE is "
            "higher. Raise max_age, or use `max_age=None`."
        )
    elif not for_rate and at_cap > _LONG_AT_CAP:
        warnings.append(
            f"The cap of {cap} matters: the AoE is at it {at_cap:.1%} of the time. "
            "Use `max_age=None`."
        )
    effect = cap and CapEffect(cap, at_cap, None, None)
    return {"policy": policy, "metrics": metrics, "cap": effect, "warnings": tuple(warnings)}


def _resting_share(flat: Flat, shares: Array) -> float:
    """Of waiting at the cap with nothing held, while as many links are visible as ever are."""
    patterns = flat.kernel.shape[1]
    visible = np.array(flat.kernel.sky.patterns).sum(axis=1)[flat.position % patterns]
    idle = (flat.aoe == flat.top) & (flat.position < patterns) & (visible == visible.max())
    return float(shares[flat.mdp.first_row[:-1][idle & (visible > 0)]].sum())


def _with_budgets(
    solution: Solution, proof: BudgetProof, budgets: Sequence[Budget], maximise: bool
) -> Solution:
    if proof.nearest is not None:
        return _unmet(solution, proof, budgets)
    uses = {}
    for budget in budgets:
        price = float(proof.prices[budget.name]) * budget.sense * (1 if maximise else -1)
        price *= budget.items(proof.averages)
        uses[budget.name] = BudgetUse(float(budget.limit), budget.use(proof.averages), price + 0.0)
    warnings = list(solution.warnings)
    if not proof.is_stationary_optimal and proof.strategy:
        averages = reward_averages(proof.strategy.mdp, occupation(proof.strategy))
        listed = ", ".join(f"{name or 'reward'} {value:.6g}" for name, value in averages.items())
        warnings.append(
            "The occupation splits over several recurrent classes, and the stationary policy does "
            f"not achieve it: its averages are {listed}. The proved optimum draws one of several "
            "policies at the start; the certificate holds them."
        )
    if proof.upper == math.inf:
        warnings.append("No policy was proved both to keep the budgets and to have a finite cost.")
    prices = {name: use.price or 0.0 for name, use in uses.items()}
    return replace(
        solution,
        budgets=uses,
        prices=prices,
        stationary=proof.is_stationary_optimal,
        warnings=tuple(warnings),
    )


def _unmet(solution: Solution, proof: BudgetProof, budgets: Sequence[Budget]) -> Solution:
    nearest, proved = proof.nearest or {}, proof.lower == math.inf
    remedy = ", or ".join(f"{name} {value:.7g}" for name, value in nearest.items())
    opening = "The budgets cannot be met" if proved else "The budgets seem just out of reach"
    return replace(
        solution,
        verdict="refuted" if proved else "inconclusive",
        value=None,
        feasible=False if proved else None,
        initial_states=(),
        budgets={b.name: BudgetUse(float(b.limit), nearest=nearest.get(b.name)) for b in budgets},
        problems=(f"{opening}. The nearest that can: {remedy}.",),
    )
