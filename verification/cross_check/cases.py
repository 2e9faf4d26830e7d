"""One solved problem, laid out for the independent methods to try."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from aoecheck.exporters.prism import prism_model
from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.mdp.graph import TRANSIENT, recurrent_classes
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.problem import Problem
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.flat import Flat
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.solvers.markov import System, class_references
from aoecheck.solvers.storm.adapter import MODEL_JOB, SCENARIO_JOB
from aoecheck.solvers.storm.source import from_text
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array
from aoecheck.verification.cross_check.judging import Judge
from aoecheck.verification.proofs.flat_proof import waits
from aoecheck.verification.results import Solution
from aoecheck.verification.solve import signed

# Iterative methods need many times this many slots, which they will not get through.
_STIFF_SLOTS = 2000
_STORM_EXACT_STATES = 5000
_MOST_COMPARED_TRANSITIONS = 2_000_000


@dataclass(frozen=True, eq=False)
class Case:
    judge: Judge
    problem: Problem
    storm: tuple[Any, ...]  # the job and its arguments
    is_stiff: bool
    budgets: Mapping[str, Array]  # each one's cost by row
    prices: Mapping[str, Fraction]
    lp_start: Array | None = None

    def lagrangian(self) -> Problem:
        """The problem with the budgets priced in, which has the same optimum."""
        priced = sum(float(self.prices[name]) * cost for name, cost in self.budgets.items())
        return replace(self.problem, cost=self.problem.cost + priced)


def _judge(parts: Components, cost: Any, solution: Solution, maximise: bool) -> Judge:
    shown: Sequence[Any] = solution.initial_states or [solution]
    costs = [signed(0.0, bounds.lower, bounds.upper, maximise) for bounds in shown]
    lower, upper = np.array([(bounds.lower, bounds.upper) for bounds in costs]).T
    return Judge(parts, cost, lower, upper, maximise, solution.tolerance)


def scenario_case(
    flat: Flat,
    parts: Components,
    solution: Solution,
    budgets: Sequence[Budget],
    prices: Mapping[str, Fraction],
) -> Case:
    scenario, mdp, for_rate = flat.kernel.scenario, flat.mdp, solution.objective == "rate"
    if for_rate:
        cost = -mdp.rewards["deliveries"]
        problem = Problem(mdp, cost.floats)
    else:
        cost = flat.cost(None if scenario.max_age else waits(flat)[0])
        problem = Problem.of_scenario(flat)
    ages = [budget.objective.steady_aoe - 1 for budget in budgets if budget.objective.steady_aoe]
    source = from_text(
        prism_model(scenario, flat.top, violation_age=max(ages, default=None)), "the export"
    )
    combinations = [
        (
            {o.reward: float(weight) for o, weight in budget.excess.weights.items()},
            float(budget.excess.constant),
        )
        for budget in budgets
    ]
    objective = ({"deliveries": -1.0} if for_rate else {"aoe": 1.0}, 0.0)
    compare = len(mdp.transitions.indices) <= _MOST_COMPARED_TRANSITIONS
    is_stiff = 4 * flat.kernel.sky.mixing_slots > _STIFF_SLOTS
    return Case(
        _judge(parts, cost, solution, for_rate),
        problem,
        (SCENARIO_JOB, source, scenario.max_age is None, compare, objective, combinations),
        bool(is_stiff or (scenario.max_age is None and solution.lower > _STIFF_SLOTS)),
        {budget.name: budget.excess.by_row(mdp, "low").floats for budget in budgets},
        prices,
        flat.strategy(PolicyTable.from_baseline(flat.kernel, Baseline("wur"))).rows,
    )


def model_case(
    model: GeneralModel,
    parts: Components,
    solution: Solution,
    budgets: Sequence[Budget],
    prices: Mapping[str, Fraction],
) -> Case:
    mdp, cost = model.mdp, model.cost
    costs = {budget.name: budget.excess.by_row(mdp, "low").floats for budget in budgets}
    is_stiff = _settling_steps(parts, solution) > 10 * _STIFF_SLOTS
    # Storm's floating-point answer on a stiff model can be far off, with no word of it.
    exact = is_stiff and not budgets and mdp.states <= _STORM_EXACT_STATES
    bare = replace(mdp, rewards={}, variables={})
    return Case(
        _judge(parts, cost, solution, model.maximise),
        Problem(bare, cost.floats),
        (MODEL_JOB, bare, cost, list(costs.values()), exact),
        is_stiff,
        costs,
        prices,
    )


def _settling_steps(parts: Components, solution: Solution) -> float:
    """Roughly how long the model takes to forget where it started."""
    steps = 1 / parts.mdp.transitions.entries.floats.min()
    if not isinstance(solution.policy, MdpPolicy):
        return float(steps)
    chain = solution.policy.chain()
    classes = recurrent_classes(chain)
    try:
        settling = System(chain, classes == TRANSIENT).solve(np.ones(chain.states))
        # A slow class shows in the bias of a cost that differs from state to state.
        reference = class_references(classes)[classes]
        probe = np.random.default_rng(0).random(chain.states)
        mixing = System(chain, classes != TRANSIENT, reference).solve(probe)
    except SolverError:
        return math.inf
    return float(max(steps, np.abs(settling).max(), 10 * np.abs(mixing).max()))
