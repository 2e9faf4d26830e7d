"""A scenario's certificate: its costs, and its witnesses as tables over states."""

import functools
from collections.abc import Mapping
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.decimals import whole_number
from aoecheck.support.errors import InputError, excerpt
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.fields import chances, claimed, field, vector
from aoecheck.verification.checker.inequalities import (
    MISSING,
    Cost,
    Plan,
    Position,
    Table,
    Values,
    lower_bound,
)
from aoecheck.verification.checker.rules import Rules
from aoecheck.verification.checker.verdicts import Refuted

_BUDGETS = ("max_attempts", "min_rate", "min_fidelity", "max_violation")
# The fidelity is irrational. It is computed far better than this, then moved against the claim.
_FIDELITY_MARGIN = mpq(1, 2**120)


class ScenarioSubject:
    def __init__(self, certificate: dict[str, Any]) -> None:
        self.scenario = Scenario.from_dict(field(certificate, "scenario", dict))
        self.rules = Rules(self.scenario)
        objective = field(certificate, "objective", str)
        self.maximise = objective == "rate"
        limits = dict(field(certificate, "budgets", dict))
        self.budgets, self.initial_states = list(limits), list[dict[str, int]]()
        if objective not in ("aoe", "rate") or not set(limits) <= set(_BUDGETS):
            raise InputError("the objective or a budget is of an unknown kind")
        self.age = 0
        if "max_violation" in limits:
            age, limits["max_violation"] = field(limits, "max_violation", list)
            self.age = whole_number(age, "max_violation", 0)
        self.limit = {name: mpq(claimed(limits.get(name, 0), name)) for name in _BUDGETS}
        listed = field(field(certificate, "witnesses", dict), "positions", list)
        self.positions = [self._position(entry) for entry in listed]

    def _position(self, entry: Any) -> Position:
        pattern = tuple("01".index(digit) for digit in field(entry, "visible", str))
        memory = tuple((left, right, age) for left, right, age in field(entry, "memory", list))
        fits = all(
            {type(left), type(right), type(age)} == {int} and 0 <= left < right <= self.rules.links
            for left, right, age in memory
        )
        if not fits or len(pattern) != self.rules.links:
            raise Refuted(f"the state {excerpt(entry, 80)} is not one of this scenario's")
        return pattern, memory

    def plan(self, policy: Any) -> Plan:
        return {
            position: sorted(
                ((whole_number(since, "policy", 0), chances(lottery)) for since, lottery in runs),
                key=lambda run: run[0],
            )
            for position, runs in zip(self.positions, policy, strict=True)
        }

    def bound(
        self, weights: Mapping[str, Any], witness: Any, policy: Any, sign: int
    ) -> list[tuple[Any, str]]:
        plan = None if policy is None else self.plan(policy)
        values = self._values(witness, sign)
        if self.scenario.max_age is None:
            changes = [since for runs in (plan or {}).values() for since, _ in runs]
            if max([self.age + 1, *changes]) > values.top:
                raise Refuted(f"the witness ends at the AoE {values.top}, before all is steady")
        elif values.top != self.scenario.max_age:
            start = self.rules.state_name((0,) * self.rules.links, (), self.scenario.max_age)
            raise Refuted(f"the witness ends at the AoE {values.top}, and not at the {start}")
        cost = self._cost({name: sign * weight for name, weight in weights.items()})
        return [lower_bound(self.rules, cost, values, plan)]

    def _cost(self, weights: Mapping[str, Any]) -> Cost:
        """Each budget is its use less its limit, or for a minimum the other way round."""
        attempts, rate, fidelity, violation = (weights.get(name, 0) for name in _BUDGETS)
        objective, limit = weights.get(OBJECTIVE, 0), self.limit
        aoe, deliveries = (0, -objective) if self.maximise else (objective, 0)
        constant = rate * limit["min_rate"] - attempts * limit["max_attempts"]
        constant -= violation * limit["max_violation"]

        @functools.cache
        def of_delivery(age: int) -> Any:
            shortfall = limit["min_fidelity"] - self._fidelity(age) if fidelity else 0
            return deliveries - rate + fidelity * shortfall - abs(fidelity) * _FIDELITY_MARGIN

        return Cost(
            of_aoe=lambda age: mpq(aoe * age + violation * (age > self.age) + constant),
            slope=aoe,
            per_request=attempts,
            of_delivery=of_delivery,
        )

    def _fidelity(self, age: int) -> Any:
        if self.scenario.coherence_time is None:
            raise Refuted("the scenario has no coherence_time, which min_fidelity needs")
        with gmpy2.context(precision=200):
            return mpq(gmpy2.exp(max(-age / mpq(self.scenario.coherence_time), -1000)))

    def _values(self, witness: Any, sign: int) -> Values:
        first = field(witness, "first_aoe", int)
        layers = len(field(witness, "bias", list)[0])

        def table(key: str) -> Table:
            rows = (vector(row, layers, sign, MISSING) for row in field(witness, key, list))
            return dict(zip(self.positions, rows, strict=True))

        slope = np.full(len(self.positions), MISSING)
        if witness.get("slope") is not None:
            slope = vector(witness["slope"], len(self.positions), sign, MISSING)
        slopes = dict(zip(self.positions, slope, strict=True))
        gain = None if witness.get("gain") is None else table("gain")
        return Values(first, first + layers - 1, table("bias"), slopes, gain)
