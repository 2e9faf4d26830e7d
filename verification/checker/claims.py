"""From bounds on single costs to what a certificate claims, for any kind of subject.

Everything is phrased as a lower bound on a cost. An upper bound is a lower bound on its negative,
and an objective to maximise is the negative of a cost.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from gmpy2 import mpfr

from aoecheck.support.errors import excerpt
from aoecheck.verification.checker.arithmetic import EXACT
from aoecheck.verification.checker.fields import Field
from aoecheck.verification.checker.reading import OBJECTIVE, Certificate
from aoecheck.verification.checker.verdicts import Range, Rational, Refuted

__all__ = ["OBJECTIVE", "Floor", "Subject", "check_claim", "witnesses_of"]


class Floor(NamedTuple):
    """A proved lower bound, and the state that sets it."""

    bound: Rational
    where: str


class Subject(ABC):
    """What a certificate is about: something with a cost to minimise, and with budgets, which are
    costs whose average must be at most 0. Making one reads its keys, and does no other work."""

    shown: dict[str, object]  # the keys that name it, as they were understood
    arithmetic: str = EXACT.name  # the roughest that was used

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate

    @property
    @abstractmethod
    def maximise(self) -> bool:
        """Whether the user's objective is the negative of the cost."""

    @abstractmethod
    def require_feasible_work(self) -> None:
        """Estimate the time and the memory, and refuse too much before any is spent."""

    @abstractmethod
    def floors(
        self, weights: Mapping[str, Rational], witness: Field, policy: Field | None, sign: int
    ) -> list[Floor]:
        """By start: a lower bound on `sign` times the weighted costs, under the policy, or with
        None under every policy. The witness is stored for the costs themselves, without `sign`."""

    def ranges(self) -> list[Range]:
        """By start: the bounds that are claimed."""
        return [self.certificate.bounds]

    def require_endless(self, policy: Field | None) -> None:
        """Raise `Refuted` unless the cost is infinite under the policy, or under every one."""
        raise Refuted("this objective cannot be infinite")

    def caveats(self, slack: Mapping[str, Rational]) -> list[str]:
        """What to add about budgets that were kept with at least so much to spare."""
        return []


def check_claim(subject: Subject) -> list[str]:
    """Raise `Refuted` unless the claim is proved. Returns the caveats."""
    certificate = subject.certificate
    for name, price in certificate.prices.items():
        if name not in certificate.budgets or price < 0:
            raise Refuted(f"the price of {excerpt(name)} is negative, or is not for a budget")
    subject.require_feasible_work()
    costs = [_as_cost(claimed, subject.maximise) for claimed in subject.ranges()]
    only = certificate.policies[0].policy if certificate.claim == "policy" else None
    is_infinite = all(cost == (math.inf, math.inf) for cost in costs)
    if certificate.claim == "infeasible":
        _require_conflict(subject)
        if not is_infinite or _as_cost(certificate.bounds, subject.maximise) != costs[0]:
            raise Refuted("budgets that cannot be kept leave no value, but bounds are given")
        return []
    if is_infinite:
        subject.require_endless(only)
        return ["Whether the budgets can be kept was not checked."] if certificate.budgets else []

    # No policy within the budgets beats the optimum with prices of 0 or more put on them.
    floors = subject.floors({OBJECTIVE: 1, **certificate.prices}, certificate.bound, only, 1)
    _require_above(floors, [cost.lower for cost in costs], subject.maximise)
    if all(cost.upper == math.inf for cost in costs):
        return ["No policy was shown to keep the budgets."] if certificate.budgets else []

    slack = {}
    for name in certificate.budgets:
        spare = min(_negated_ceilings(subject, name))
        if not spare.bound >= 0:
            raise Refuted(f"the policy is not shown to keep to {name}: it fails at {spare.where}")
        slack[name] = spare.bound
    floors = _negated_ceilings(subject, OBJECTIVE)
    _require_above(floors, [-cost.upper for cost in costs], not subject.maximise)
    return subject.caveats(slack)


def witnesses_of(certificate: Certificate) -> Iterator[Field]:
    """All that may be checked."""
    if certificate.bound.is_given:
        yield certificate.bound
    for entry in certificate.policies:
        yield from entry.costs.values()


def _as_cost(claimed: Range, maximise: bool) -> Range:
    return Range(-claimed.upper, -claimed.lower) if maximise else claimed


def _require_conflict(subject: Subject) -> None:
    """A policy that kept the budgets would average at most 0 on their priced sum."""
    certificate = subject.certificate
    least = min(subject.floors(certificate.prices, certificate.bound, None, 1))
    if not least.bound > 0:
        raise Refuted(f"the budgets are not shown to conflict: it fails at {least.where}")


def _negated_ceilings(subject: Subject, name: str) -> list[Floor]:
    """By start: a floor on minus this cost, when one of the policies is drawn at the start."""
    policies = subject.certificate.policies
    if not policies or any(name not in entry.costs for entry in policies):
        raise Refuted(f"no policy is shown to keep to {name}")
    totals = [Floor(0, "") for _ in subject.ranges()]
    for entry in policies:
        floors = subject.floors({name: 1}, entry.costs[name], entry.policy, -1)
        totals = [
            Floor(total.bound + entry.weight * floor.bound, floor.where)
            for total, floor in zip(totals, floors, strict=True)
        ]
    return totals


def _require_above(floors: Sequence[Floor], claims: Sequence[Rational], negated: bool) -> None:
    """`negated` says that these are the negatives of the user's upper bounds."""
    side, sign = ("upper", -1) if negated else ("lower", 1)
    for floor, claimed in zip(floors, claims, strict=True):
        if not floor.bound >= claimed:
            raise Refuted(
                f"the {side} bound {float(sign * claimed)!r} fails at {floor.where}, "
                f"where the witness gives {mpfr(sign * floor.bound):.17g}"
            )
