"""From bounds on single costs to what a certificate claims, for any kind of model."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

from aoecheck.support.errors import InputError
from aoecheck.verification.checker.fields import chances, claimed, field
from aoecheck.verification.checker.verdicts import Refuted

OBJECTIVE = "objective"


class Subject(Protocol):
    """A model with a cost to minimise, and budgets as costs whose average must be at most 0."""

    maximise: bool  # whether the user's objective is the negative of that cost
    budgets: list[str]
    initial_states: list[dict[str, int]]  # listed for a model only

    def bound(
        self, weights: Mapping[str, Any], witness: Any, policy: Any, sign: int
    ) -> list[tuple[Any, str]]:
        """By initial state: a lower bound on the average of `sign` times the weighted costs,
        under `policy` or with None under every policy, and the state that sets it."""


def check_bounds(subject: Subject, certificate: dict[str, Any], claims: list[Any]) -> None:
    """Raise `Refuted` unless each initial state's optimum is within its (lower, upper)."""
    witnesses = field(certificate, "witnesses", dict)
    claim = field(certificate, "claim", str)
    policies = field(witnesses, "policies", list)
    names = ("upper", "lower") if subject.maximise else ("lower", "upper")
    sign = -1 if subject.maximise else 1

    # No policy within the budgets beats the optimum with prices of 0 or more put on them.
    prices = {name: claimed(p, name) for name, p in field(witnesses, "prices", dict).items()}
    if not all(name in subject.budgets and 0 <= p < math.inf for name, p in prices.items()):
        raise Refuted("a price is negative, or is not for one of the budgets")
    if claim == "policy" and len(policies) != 1:
        raise InputError("a claim about a policy needs exactly one policy")
    only = field(policies[0], "policy", list) if claim == "policy" else None
    weights = {OBJECTIVE: int(claim != "infeasible"), **prices}
    proved = subject.bound(weights, field(witnesses, "bound", dict), only, 1)
    if claim == "infeasible":
        if proved[0][0] <= 0:
            raise Refuted(f"the budgets are not shown to conflict: it fails at {proved[0][1]}")
        return
    _compare(names[0], proved, [sign * ends[subject.maximise] for ends in claims], sign)

    # One of the policies is drawn at the start. Together they keep the budgets.
    ceilings = [-sign * ends[not subject.maximise] for ends in claims]
    if all(ceiling == -math.inf for ceiling in ceilings):
        return
    shares = chances({str(i): field(p, "weight", object) for i, p in enumerate(policies)})
    for name in (*subject.budgets, OBJECTIVE):
        total = [(0, "")] * len(claims)
        for share, entry in zip(shares.values(), policies, strict=True):
            witness = field(entry, "costs", dict).get(name)
            if witness is None:
                raise Refuted(f"the policy is not shown to keep to {name}")
            part = subject.bound({name: 1}, witness, field(entry, "policy", list), -1)
            total = [(t + share * p, at) for (t, _), (p, at) in zip(total, part, strict=True)]
        if name == OBJECTIVE:
            _compare(names[1], total, ceilings, -sign)
        elif total[0][0] < 0:
            raise Refuted(f"the policy is not shown to keep to {name}: it fails at {total[0][1]}")


def _compare(name: str, proved: list[tuple[Any, str]], floors: list[Any], sign: int) -> None:
    for (bound, where), floor in zip(proved, floors, strict=True):
        if floor > bound:
            raise Refuted(
                f"the {name} bound {float(sign * floor)!r} fails at {where}, "
                f"where the witness gives {float(sign * bound)!r}"
            )
