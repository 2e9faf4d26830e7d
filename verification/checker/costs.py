"""What a slot of a repeater costs, stated again for the checker: its objectives and its budgets."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import gmpy2
from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.errors import InputError, excerpt
from aoecheck.verification.checker.fields import Field
from aoecheck.verification.checker.reading import OBJECTIVE, Certificate
from aoecheck.verification.checker.verdicts import Range, Rational

# An irrational worth is computed to _BITS, and then moved against the claim by 1 or 2 of _STEP.
_BITS = 320
_STEP = mpq(1, 2**160)
_LEAST_EXPONENT = -1000  # Anything smaller is lost in that step.

Worth = Callable[[Scenario, int], Range]  # bounds on what a pair delivered at this age earns


@dataclass(frozen=True)
class Cost:
    """A slot's cost: a sum of terms, each with its weight."""

    per_slot: Rational = 0
    per_aoe: Rational = 0  # times the AoE with which the slot starts
    per_attempt: Rational = 0
    if_above: tuple[tuple[int, Rational], ...] = ()  # if the AoE is above this age
    per_delivery: tuple[tuple[Worth, Rational], ...] = ()  # times this worth

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.per_slot + other.per_slot,
            self.per_aoe + other.per_aoe,
            self.per_attempt + other.per_attempt,
            self.if_above + other.if_above,
            self.per_delivery + other.per_delivery,
        )

    def __mul__(self, factor: Rational) -> "Cost":
        return Cost(
            self.per_slot * factor,
            self.per_aoe * factor,
            self.per_attempt * factor,
            tuple((age, weight * factor) for age, weight in self.if_above if factor),
            tuple((worth, weight * factor) for worth, weight in self.per_delivery if factor),
        )

    @property
    def steady_aoe(self) -> int:
        """From here on, one more slot of AoE adds exactly `per_aoe`."""
        return max((age + 1 for age, _ in self.if_above), default=0)

    def of_aoe(self, aoe: int) -> Rational:
        late = sum(weight for age, weight in self.if_above if aoe > age)
        return mpq(self.per_slot + self.per_aoe * aoe + late)

    def of_delivery(self, scenario: Scenario, age: int) -> Rational:
        """Never above the true cost."""
        total = mpq(0)
        for worth, weight in self.per_delivery:
            least, most = worth(scenario, age)
            total += weight * (least if weight > 0 else most)
        return total


def one(scenario: Scenario, age: int) -> Range:
    return Range(1, 1)


def fidelity(scenario: Scenario, age: int) -> Range:
    value = _decay(scenario, age)
    if scenario.noise == "werner":
        value = (1 + 3 * _werner(scenario, age)) / 4
    if scenario.coherence_time is None or age == 0:
        return Range(value, value)
    return _around(value)


def key_fraction(scenario: Scenario, age: int) -> Range:
    """BB84's secret bits per pair: 1 - 2 h(error), or 0 if that is more."""
    error = (1 - _werner(scenario, age)) / 2
    entropy = mpq(0)
    with gmpy2.context(precision=_BITS):
        for chance in (error, 1 - error):
            if chance > 0:
                entropy -= chance * mpq(gmpy2.log2(chance))
    least, most = _around(1 - 2 * entropy)
    return Range(max(least, 0), min(max(most, 0), 1))


def _decay(scenario: Scenario, age: int) -> Rational:
    if scenario.coherence_time is None:
        return mpq(1)
    exponent = max(-age / mpq(scenario.coherence_time), _LEAST_EXPONENT)
    with gmpy2.context(precision=_BITS):
        return mpq(gmpy2.exp(exponent))


def _werner(scenario: Scenario, age: int) -> Rational:
    fresh = math.prod((4 * mpq(link) - 1) / 3 for link in scenario.link_fidelity)
    return fresh * _decay(scenario, age)


def _around(value: Rational) -> Range:
    steps = math.floor(value / _STEP)
    return Range((steps - 1) * _STEP, (steps + 2) * _STEP)


@dataclass(frozen=True)
class Goal:
    """An objective, as the cost to minimise."""

    cost: Cost
    maximise: bool = False
    until_delivery: bool = False  # whether it is summed until the first delivery, not averaged


def _earning(worth: Worth, weight: Rational = 1) -> Cost:
    return Cost(per_delivery=((worth, -weight),))


def _violations(limit: Field) -> Cost:
    age, share = limit.entries(2)
    return Cost(per_slot=-share.amount(1), if_above=((age.whole(), 1),))


GOALS = {
    "aoe": Goal(Cost(per_aoe=1)),
    "rate": Goal(_earning(one), maximise=True),
    "key-rate": Goal(_earning(key_fraction), maximise=True),
    "delivery-time": Goal(Cost(per_slot=1), until_delivery=True),
}
# From each budget's limit, by how much a slot oversteps it.
_BUDGETS: dict[str, Callable[[Field], Cost]] = {
    "max_attempts": lambda limit: Cost(per_attempt=1, per_slot=-limit.amount()),
    "min_rate": lambda limit: _earning(one) + Cost(per_slot=limit.amount(1)),
    "min_key_rate": lambda limit: _earning(key_fraction) + Cost(per_slot=limit.amount(1)),
    "min_fidelity": lambda limit: _earning(fidelity) + _earning(one, -limit.amount(1)),
    "max_violation": _violations,
}


def read_costs(certificate: Certificate, scenario: Scenario) -> tuple[Goal, dict[str, Cost]]:
    """The objective, and every cost by its name. What has no meaning here is refused."""
    goal = GOALS[certificate.head["objective"].word(*GOALS)]
    costs = {OBJECTIVE: goal.cost}
    for name, limit in certificate.budgets.items():
        if name not in _BUDGETS:
            raise InputError(f"{excerpt(name)} is not a budget of a scenario")
        costs[name] = _BUDGETS[name](limit)
    if goal.until_delivery and certificate.budgets:
        raise InputError("budgets are long-run averages, and do not go with a delivery time")
    cap = scenario.max_age
    if cap is not None and any(cost.steady_aoe > cap for cost in costs.values()):
        raise InputError("max_violation is about an AoE that the cap does not allow")
    worths = {worth for cost in costs.values() for worth, _ in cost.per_delivery}
    if scenario.noise != "werner":
        if key_fraction in worths:
            raise InputError("a key rate needs Werner noise, which the scenario lacks")
        if fidelity in worths and scenario.coherence_time is None:
            raise InputError("a fidelity needs a coherence_time, which the scenario lacks")
    return goal, costs


def weighted(costs: Mapping[str, Cost], weights: Mapping[str, Rational]) -> Cost:
    return sum((costs[name] * weight for name, weight in weights.items()), Cost())
