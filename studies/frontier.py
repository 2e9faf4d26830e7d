"""The least AoE against one budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoecheck.models.budgets import (
    Budget,
    budgets_from_record,
    require_for_scenario,
)
from aoecheck.models.mdp.components import Components
from aoecheck.models.objectives import with_rewards
from aoecheck.models.repeater.baselines import BASELINES, Baseline
from aoecheck.models.repeater.flat import Flat, flatten
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.display import Result, Section, number_text
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.progress import listening, progress
from aoecheck.verification.baseline_values import baseline_proof
from aoecheck.verification.proofs.budget_proof import nearest
from aoecheck.verification.proofs.mdp_pricing import MdpPricing, reward_averages
from aoecheck.verification.proofs.scenario_prover import ScenarioProver
from aoecheck.verification.solve import solve_with

LABELS = {
    "max_attempts": "Link requests per slot, at most",
    "min_rate": "Deliveries per slot, at least",
    "min_fidelity": "Mean fidelity at delivery, at least",
    "max_violation": "Share of slots with an AoE above {age}, at most",
}
COLUMNS = ("limit", "optimal", "lower", "upper", "use", "price", "status")


@dataclass(frozen=True, repr=False, kw_only=True)
class Frontier(Result):
    """`baselines` has each one's AoE (`value`) and its `use` of the budget."""

    budget: str
    label: str
    rows: tuple[dict[str, Any], ...]
    baselines: dict[str, dict[str, Any]]
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        shown = ("limit", "optimal", "use", "price")
        rows = [[*(number_text(row[key], 7) for key in shown), row["status"]] for row in self.rows]
        marks = [
            [n, number_text(b["value"], 7), number_text(b["use"], 7)]
            for n, b in self.baselines.items()
        ]
        return [
            Section(self.label, rows, (*shown, "status")),
            Section("Baselines", marks, ("policy", "average AoE", "use")),
        ]


def parse_budget(text: str, limit: Any = 0) -> Budget:
    name, _, age = text.replace("-", "_").lstrip("_").partition(":")
    if name not in LABELS or bool(age) != (name == "max_violation"):
        raise InputError(
            f"`budget` {excerpt(text)}: choose max-attempts, min-rate, min-fidelity or "
            "max-violation:AGE."
        )
    return budgets_from_record({name: (age, limit) if age else limit})[0]


def trace_frontier(
    prover: ScenarioProver, name: str, limits: Sequence[Any] | None, points: int, tau: int
) -> Frontier:
    budget = parse_budget(name)
    require_for_scenario([budget], prover.scenario)
    free = prover.optimum()
    if free.infinite:
        raise InputError(f"the AoE is infinite at any budget: {free.reason}. Change the scenario.")
    top = prover.scenario.max_age or max(free.top, budget.objective.steady_aoe + 1)
    flat = with_rewards(flatten(prover.kernel, top), [budget.objective])
    budgets = [
        parse_budget(name, limit) for limit in limits or _spread(flat, budget, free.policy, points)
    ]
    rows, warnings = [], dict[str, str]()
    for done, each in enumerate(budgets):
        progress("Tracing the frontier", done, len(budgets))
        with listening(None):
            solution = solve_with(prover, budgets=[each])[0]
        use, status = (
            solution.budgets[each.name],
            solution.verdict if solution.feasible else "infeasible",
        )
        ends = (solution.lower, solution.upper) if solution.feasible else (None, None)
        rows.append(
            dict(
                zip(
                    COLUMNS,
                    (use.limit, solution.value, *ends, use.use, use.price, status),
                    strict=True,
                )
            )
        )
        for warning in solution.warnings:
            warnings.setdefault(warning[:20], f"At {use.limit:g}: {warning}")
    baselines = {
        rule.name: {
            "value": baseline_proof(prover, rule).bounds.value,
            "use": _use(flat, budget, PolicyTable.from_baseline(prover.kernel, rule)),
        }
        for rule in (Baseline(baseline, tau) for baseline in BASELINES)
    }
    label = LABELS[budget.name].format(age=budget.objective.steady_aoe - 1)
    return Frontier(
        budget=budget.name,
        label=label,
        rows=tuple(rows),
        baselines=baselines,
        warnings=tuple(warnings.values()),
    )


def _use(flat: Flat, budget: Budget, policy: PolicyTable) -> float | None:
    return budget.use(reward_averages(flat.strategy(policy)))


def _spread(flat: Flat, budget: Budget, optimal: PolicyTable, points: int) -> list[str]:
    """From just inside the tightest limit that can be met to the one that costs nothing."""
    loose = _use(flat, budget, optimal) or 0.0
    tight = nearest(MdpPricing(Components.of(flat.mdp)), [budget]).get(budget.name, loose)
    inset = 1 / points if budget.name == "max_attempts" else 1e-3
    limits = tight + (loose - tight) * np.linspace(inset, 1, points)
    return sorted({f"{max(limit, 0):.8g}" for limit in limits}, key=float)
