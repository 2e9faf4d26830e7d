"""What a sweep finds at one point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from aoecheck.models.budgets import make_budgets
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.studies.sweeps.grid import Question
from aoecheck.verification.baseline_values import (
    WUR_BEST,
    BaselineValue,
    baseline_values,
    every_tau,
)
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.prover import RepeaterProver
from aoecheck.verification.results import CapEffect, Solution
from aoecheck.verification.solve import prover_for, solve_with

Row = dict[str, Any]
Status = Literal["verified", "inconclusive", "infeasible", "error"]
_CAP_MATTERS = 1e-3  # as a share of the value, or under budgets of the slots


@dataclass(frozen=True, kw_only=True)
class PointValues:
    """One field for each column of a sweep's row, in order. docs/formats.md explains them."""

    optimal: float | None = None
    lower: float | None = None
    upper: float | None = None
    greedy: float | None = None
    wur: float | None = None
    wur_idle: float | None = None
    wur_best: float | None = None
    tau: int | None = None
    best_tau: int | None = None
    tau_search: str = ""
    rate: float | None = None
    fidelity: float | None = None
    key_rate: float | None = None
    attempts: float | None = None
    optimal_seconds: float | None = None
    rate_per_second: float | None = None
    key_rate_per_second: float | None = None
    uncapped: float | None = None
    cap_lowers: str = ""
    objective: str = ""
    status: Status
    error: str = ""

    def as_row(self) -> Row:
        return {column: getattr(self, name) for column, name in FIELDS.items()}


# By column. The baselines' columns are spelt as their names are.
FIELDS = {field.name.replace("wur_", "wur-"): field.name for field in fields(PointValues)}
TEXT_COLUMNS = ("tau_search", "cap_lowers", "objective", "status", "error")
WHOLE_COLUMNS = ("tau", "best_tau")


def failure(error: BaseException) -> PointValues:
    return PointValues(status="error", error=" ".join(str(error).split()) or type(error).__name__)


def point_values(question: Question) -> PointValues:
    objective = question.objective
    objective.require(question.scenario, "`objective`")
    prover = prover_for(question.scenario, question.tolerance)
    solution, _ = solve_with(prover, objective, make_budgets(**question.limits))
    baselines = baseline_values(prover, objective, question.tau)
    best = baselines[WUR_BEST]
    values = PointValues(
        greedy=baselines["greedy"].value,
        wur=baselines["wur"].value,
        wur_idle=baselines["wur-idle"].value,
        wur_best=best.value,
        tau=question.tau,
        best_tau=best.tau,
        tau_search="every" if best.search == every_tau(question.scenario.cutoff) else "some",
        objective=objective.name,
        status=_status(solution, baselines),
    )
    if not solution.feasible:
        return values
    uncapped = solution.cap.uncapped if solution.cap else None
    values = replace(
        values,
        optimal=solution.value,
        lower=solution.lower,
        upper=solution.upper,
        optimal_seconds=solution.value_seconds,
        uncapped=uncapped.value if uncapped else None,
        cap_lowers=_what_the_cap_lowers(prover, solution, baselines),
    )
    if solution.metrics is None:
        return values
    return replace(
        values,
        rate=solution.metrics.deliveries,
        fidelity=solution.metrics.mean_fidelity,
        key_rate=solution.metrics.key_rate,
        attempts=solution.metrics.attempts,
        rate_per_second=solution.metrics.deliveries_per_second,
        key_rate_per_second=solution.metrics.key_rate_per_second,
    )


def _status(solution: Solution, baselines: Mapping[str, BaselineValue]) -> Status:
    if solution.feasible is False:
        return "infeasible"
    closed = (is_closed(each.lower, each.upper, solution.tolerance) for each in baselines.values())
    return "verified" if solution.verdict == "verified" and all(closed) else "inconclusive"


def _what_the_cap_lowers(
    prover: RepeaterProver, solution: Solution, baselines: Mapping[str, BaselineValue]
) -> str:
    if solution.cap is None or solution.objective != "aoe":
        return ""
    if _is_lowered(solution.cap, solution.lower):
        return "optimum"
    # The baseline that waits longest is the first to feel the cap.
    name = max(baselines, key=lambda name: baselines[name].value)
    worst = Baseline(name.removesuffix("-best"), baselines[name].tau or 0)
    uncapped = prover.without_cap(PolicyTable.from_baseline(prover.kernel, worst))
    true_value = uncapped.value if uncapped else math.inf
    return "baseline" if true_value > baselines[name].value * (1 + _CAP_MATTERS) else ""


def _is_lowered(cap: CapEffect, value: float) -> bool:
    """Under budgets the optimum with no cap is not known, and the time at the cap must tell."""
    if cap.shift is None:
        return cap.time_at_cap is None or cap.time_at_cap > _CAP_MATTERS
    return cap.shift > _CAP_MATTERS * value
