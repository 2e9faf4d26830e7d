"""Budgets, each as a cost whose long-run average must be at most 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpq

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.repeater.flat import Flat
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.decimals import exact_number, probability, whole_number, written
from aoecheck.support.errors import InputError, excerpt, suggestion
from aoecheck.support.rationals import Rationals

AT_MOST, AT_LEAST = 1, -1
# Fidelities are irrational. They are far more accurate than this, and each use allows for it.
_FIDELITY_MARGIN = mpq(1, 2**100)


@dataclass(frozen=True)
class Budget:
    """A limit on the average of `reward`, or on its ratio to the average of `per`."""

    name: str
    reward: str
    limit: Fraction
    sense: int
    per: str | None = None
    age: int | None = None  # for max_violation

    @property
    def flag(self) -> str:
        return self.name.replace("_", "-") if ":" not in self.name else self.name

    def terms(self) -> tuple[dict[str, Fraction], Fraction]:
        """The cost as weights of rewards, and a constant."""
        weights, limit = {self.reward: Fraction(self.sense)}, -self.sense * self.limit
        return ({**weights, self.per: limit}, Fraction(0)) if self.per else (weights, limit)

    def cost(self, mdp: Mdp, strict: bool = False) -> Rationals:
        """By row. Any rounding makes the budget easier to keep, or if `strict` harder."""
        weights, constant = self.terms()
        total = mdp.rewards[self.reward] * weights[self.reward] + constant
        if self.per:
            margin = _FIDELITY_MARGIN if strict else -_FIDELITY_MARGIN
            total += mdp.rewards[self.per] * (mpq(weights[self.per]) + margin)
        return total

    def use(self, averages: Mapping[str, float]) -> float | None:
        amount = averages[self.per] if self.per else 1.0
        return averages[self.reward] / amount if amount else None

    def written(self) -> Any:
        return written(self.limit) if self.age is None else [self.age, written(self.limit)]


def make_budgets(
    max_attempts: Any = None,
    min_rate: Any = None,
    min_fidelity: Any = None,
    max_violation: Any = None,
    at_most: Mapping[str, Any] | None = None,
    at_least: Mapping[str, Any] | None = None,
) -> list[Budget]:
    budgets = []
    if max_attempts is not None:
        limit = exact_number(max_attempts, "`max_attempts`")
        if limit < 0:
            raise InputError(f"`max_attempts`: {excerpt(max_attempts)} must be 0 or more.")
        budgets.append(Budget("max_attempts", "attempts", limit, AT_MOST))
    if min_rate is not None:
        budgets.append(
            Budget("min_rate", "deliveries", probability(min_rate, "`min_rate`"), AT_LEAST)
        )
    if min_fidelity is not None:
        limit = probability(min_fidelity, "`min_fidelity`")
        budgets.append(Budget("min_fidelity", "fidelity", limit, AT_LEAST, per="deliveries"))
    if max_violation is not None:
        parts = max_violation.split(":") if isinstance(max_violation, str) else max_violation
        if not isinstance(parts, list | tuple) or len(parts) != 2:
            raise InputError("`max_violation`: write AGE:PROBABILITY, such as 20:0.1.")
        age, limit = (
            whole_number(parts[0], "`max_violation`", 0),
            probability(parts[1], "`max_violation`"),
        )
        budgets.append(Budget("max_violation", "violations", limit, AT_MOST, age=age))
    for kind, sense, limits in (("at_most", AT_MOST, at_most), ("at_least", AT_LEAST, at_least)):
        for reward, value in (limits or {}).items():
            limit = exact_number(value, f"`{kind}` {reward}")
            budgets.append(Budget(f"{kind}:{reward}", reward, limit, sense))
    return budgets


def budgets_from_record(record: Mapping[str, Any]) -> list[Budget]:
    """The budgets that a certificate lists."""
    arguments: dict[str, Any] = {}
    for name, value in record.items():
        kind, colon, reward = name.partition(":")
        arguments[kind] = {**arguments.get(kind, {}), reward: value} if colon else value
    return make_budgets(**arguments)


def require_for_scenario(budgets: list[Budget], scenario: Scenario) -> None:
    for budget in budgets:
        if ":" in budget.name:
            raise InputError(
                "`at_most` and `at_least` are for model files. For a scenario, use "
                "`max_attempts`, `min_rate`, `min_fidelity` or `max_violation`."
            )
        if budget.per and scenario.coherence_time is None:
            raise InputError("`min_fidelity` needs coherence_time. Add `coherence_time=SLOTS`.")
        if budget.age is not None and scenario.max_age and budget.age >= scenario.max_age:
            raise InputError(
                f"`max_violation`: with max_age {scenario.max_age} the AoE is never above "
                f"{budget.age}. Raise the cap, or remove it with `max_age=None`."
            )


def require_for_model(budgets: list[Budget], mdp: Mdp) -> None:
    for budget in budgets:
        if budget.age is not None or budget.per:
            raise InputError(f"`{budget.name}` is for scenarios. Use `at_most` or `at_least`.")
        if budget.reward not in mdp.rewards:
            hint = suggestion(budget.reward, mdp.rewards)
            raise InputError(
                f'the model has no reward "{budget.reward}" to put a budget on. {hint}'
            )
    if budgets and len(mdp.initial) > 1:
        raise InputError("budgets need a single initial state. Give the model just one.")


def with_budget_rewards(flat: Flat, budgets: list[Budget]) -> Flat:
    kernel, rewards = flat.kernel, dict(flat.mdp.rewards)
    for budget in budgets:
        if budget.age is not None:
            too_old = (flat.aoe > budget.age).astype(int)
            rewards[budget.reward] = Rationals.of(too_old)[flat.mdp.row_state]
        elif budget.per:
            decay = [
                -mpq(age) / mpq(kernel.scenario.coherence_time) for age in kernel.reset_age.tolist()
            ]
            with gmpy2.context(precision=128):
                fidelity = np.array([mpq(gmpy2.exp(max(x, -200))) for x in decay], dtype=object)
            rewards[budget.reward] = Rationals.of(kernel.deliver @ fidelity)[flat.choice]
    return replace(flat, mdp=replace(flat.mdp, rewards=rewards))
