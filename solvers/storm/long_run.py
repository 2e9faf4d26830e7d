"""Long-run averages by Storm. Runs in the child process."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import stormpy

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.problem import Answer
from aoecheck.solvers.storm.assembly import add_reward, assemble
from aoecheck.solvers.storm.building import Built
from aoecheck.solvers.storm.extraction import extract, layout
from aoecheck.solvers.storm.source import ModelFile
from aoecheck.support.rationals import Array, Rationals

# Storm stops within a relative 1e-6 in each end component, and again between them.
_PRECISION = 2e-6
_WAIT_PRECISION = 1e-9
_MULTI_PRECISION = 1e-4
_ROUNDING = 2.0**-50
Combination = tuple[Mapping[str, float], float]  # weights of named rewards, and a constant


def scenario_job(
    source: ModelFile,
    uncapped: bool,
    with_transitions: bool,
    objective: Combination,
    budgets: Sequence[Combination],
) -> Iterator[Any]:
    """First Storm's own build of the exported text, then its answer on that build."""
    built = Built(source, [], exact=False, checks="none")  # The caller compares it with ours.
    model, shape = built.model, layout(built.model)
    yield extract(built)[0] if with_transitions else shape

    def by_row(combination: Combination) -> Array:
        total = np.full(shape.rows, combination[1])
        for name, weight in combination[0].items():
            structure = model.get_reward_model(name)
            if structure.has_state_rewards:
                total += weight * np.array(structure.state_rewards)[shape.row_state]
            if structure.has_state_action_rewards:
                total += weight * np.array(structure.state_action_rewards)
        return total

    cost, error = by_row(objective), 0.0
    if uncapped and "aoe" in objective[0]:
        wait = _least_wait(model)
        cost += np.maximum(wait - 1, 0.0)[shape.row_state]
        error = 2 * _WAIT_PRECISION * wait.max()
    answer = (
        _constrained(model, cost, list(map(by_row, budgets))) if budgets else _least(model, cost)
    )
    yield replace(answer, precision=answer.precision + error)


def model_job(mdp: Mdp, cost: Rationals, budgets: Sequence[Array], exact: bool) -> Iterator[Answer]:
    model = assemble(mdp, exact)
    yield _constrained(model, cost.floats, budgets) if budgets else _least(model, cost.like(exact))


def _least_wait(model: Any) -> Array:
    """The counter stops above every age that can be delivered, so only a delivery lowers it."""
    environment = stormpy.environments.sound()
    environment.solver().min_max().precision = stormpy.Rational(_WAIT_PRECISION)
    add_reward(model, "aoecheck_slots", np.ones(model.nr_choices))
    formula = stormpy.parse_property('R{"aoecheck_slots"}min=? [F "below_cap"]')
    result = stormpy.model_checking(model, formula, environment=environment)
    return np.array([float(result.get_value(state)) for state in range(model.nr_states)])


def _shift(reward: Array) -> Any:
    """Storm's relative stopping rule never ends on a gain of 0 or less, so lift every reward."""
    least, most = reward.min(), reward.max()
    return 0 if least > 0 else (most - least) / 1024 - least + (most == least)


def _least(model: Any, cost: Array) -> Answer:
    # A negated reward is turned back, so that the precision is relative to the user's value.
    sign = -1 if cost.max() <= 0 else 1
    shift, chooses = _shift(sign * cost), model.is_nondeterministic_model
    add_reward(model, "aoecheck_objective", sign * cost + shift)
    way = ("max" if sign < 0 else "min") * chooses
    formula = stormpy.parse_property(f'R{{"aoecheck_objective"}}{way}=? [LRA]')
    schedules = chooses and not model.is_exact
    result = stormpy.model_checking(model, formula, extract_scheduler=schedules)
    lifted = [result.get_value(state) for state in model.initial_states]
    if model.is_exact:
        values = np.array([float(type(cost[0])(str(value)) - shift) for value in lifted])
        precision = _ROUNDING * np.abs(values).max()
        return Answer("ok", sign * values, precision, detail="in exact mode")
    values, rows = np.array(list(map(float, lifted))), None
    if not np.isfinite(values).all():
        return Answer("inaccurate", detail="Storm's answer is not a number")
    if schedules:
        scheduler = result.get_scheduler()
        places = [
            scheduler.get_choice(s).get_deterministic_choice() for s in range(model.nr_states)
        ]
        rows = np.array(model.nondeterministic_choice_indices[:-1]) + places
    return Answer("ok", sign * (values - shift), _PRECISION * np.abs(values).max(), rows)


def _constrained(model: Any, cost: Array, budgets: Sequence[Array]) -> Answer:
    """Storm's multi-objective query. Each budget is a cost whose average must be at most 0."""
    shift, parts = _shift(cost), ['R{"aoecheck_objective"}min=? [LRA]']
    add_reward(model, "aoecheck_objective", cost + shift)
    for number, budget in enumerate(budgets):
        add_reward(model, f"aoecheck_budget{number}", budget + _shift(budget))
        parts.append(f'R{{"aoecheck_budget{number}"}}<={_shift(budget):.17f} [LRA]')
    formula = stormpy.parse_property(f"multi({', '.join(parts)})")
    result = stormpy.model_checking(model, formula)
    if not result.is_quantitative():
        return Answer("infeasible", detail="Storm found no policy within the budgets")
    value = float(result.get_value(model.initial_states[0]))
    return Answer("ok", np.array([value - shift]), _MULTI_PRECISION + _PRECISION * abs(value))
