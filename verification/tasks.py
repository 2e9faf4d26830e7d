"""A scenario or a model behind one interface, so that `solve` and `verify` treat both alike."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.repeater.baselines import BASELINES, Baseline
from aoecheck.models.repeater.flat import Flat, flatten
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate
from aoecheck.verification.checker.claims import Subject
from aoecheck.verification.checker.model_subject import ModelSubject
from aoecheck.verification.checker.scenario_subject import ScenarioSubject
from aoecheck.verification.proofs.prover import Prover
from aoecheck.verification.results import Bounds, Solution
from aoecheck.verification.solve import baseline_bounds, solve_model, solve_scenario

if TYPE_CHECKING:
    from aoecheck.verification.cross_check.cases import Case

# The LP and the exporter are imported where they are used, since a plain `solve` needs neither.


@dataclass(frozen=True)
class Goal:
    tolerance: float
    budgets: list[Budget]
    for_rate: bool = False
    exact: bool = False
    exact_seconds: float = 0.0
    budget_seconds: float = math.inf  # for tightening the bounds with no cap
    flat: bool = False  # whether to pass over the renewal solver


class ScenarioTask:
    def __init__(self, scenario: Scenario, goal: Goal) -> None:
        self.goal, self.prover = goal, Prover(scenario, goal.tolerance, goal.flat)
        self._prices: Mapping[str, Fraction] = {}
        if goal.budgets or goal.for_rate:
            from aoecheck.verification.budget_solving import solve_scenario_with_budgets

            self.solution, proof, self.flat = solve_scenario_with_budgets(
                self.prover, goal.budgets, goal.for_rate, goal.budget_seconds
            )
            self._prices, self._top = proof.prices, self.flat.top
        else:
            seconds = goal.exact_seconds if goal.exact else None
            self.solution, free = solve_scenario(self.prover, seconds)
            self._top = free.top

    @cached_property
    def flat(self) -> Flat:
        return flatten(self.prover.kernel, self._top)

    @cached_property
    def parts(self) -> Components:
        return Components.of(self.flat.mdp)

    def case(self) -> "Case":
        from aoecheck.verification.cross_check.cases import scenario_case

        return scenario_case(self.flat, self.parts, self.solution, self.goal.budgets, self._prices)

    def strategy(self) -> MdpPolicy | None:
        policy = self.solution.policy
        return self.flat.strategy(policy) if isinstance(policy, PolicyTable) else None

    def policy(self, strategy: MdpPolicy) -> PolicyTable | MdpPolicy:
        return self.flat.policy(strategy)

    def baselines(self, tau: int) -> dict[str, Bounds]:
        return {name: baseline_bounds(self.prover, Baseline(name, tau)) for name in BASELINES}

    def checking_work(self) -> int:
        """About how many exact operations the certificate checker needs."""
        return estimate(self.prover.scenario).flat_transitions(self._top) // 3

    def subject(self, certificate: dict[str, Any]) -> Subject:
        return ScenarioSubject(certificate)


class ModelTask:
    def __init__(self, model: GeneralModel, goal: Goal) -> None:
        self.goal, self.model, self.parts = goal, model, Components.of(model.mdp)
        self._prices: Mapping[str, Fraction] = {}
        self.solution: Solution
        if goal.budgets:
            from aoecheck.verification.budget_solving import solve_model_with_budgets

            self.solution, proof = solve_model_with_budgets(
                model, self.parts, goal.budgets, goal.tolerance
            )
            self._prices = proof.prices
        else:
            self.solution = solve_model(
                model, self.parts, goal.tolerance, goal.exact, goal.exact_seconds
            )

    def case(self) -> "Case":
        from aoecheck.verification.cross_check.cases import model_case

        return model_case(self.model, self.parts, self.solution, self.goal.budgets, self._prices)

    def strategy(self) -> MdpPolicy | None:
        return self.solution.policy if isinstance(self.solution.policy, MdpPolicy) else None

    def policy(self, strategy: MdpPolicy) -> PolicyTable | MdpPolicy:
        return strategy

    def baselines(self, tau: int) -> dict[str, Bounds]:
        return {}

    def checking_work(self) -> int:
        return 10 * len(self.model.mdp.transitions.indices)

    def subject(self, certificate: dict[str, Any]) -> Subject:
        return ModelSubject(self.model, self.goal.budgets)


Task = ScenarioTask | ModelTask
