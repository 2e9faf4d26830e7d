"""RVI's gain and bias must be an optimal solution of the LP's dual."""

import numpy as np

from aoecheck.models.problem import Answer, Problem
from aoecheck.verification.cross_check.method_results import Check

_FEASIBLE = "dual feasibility"
_GAP = "duality gap"
_SLACKNESS = "complementary slackness"


def duality_checks(problem: Problem, rvi: Answer, lp: Answer, tolerance: float) -> list[Check]:
    if rvi.values is None or rvi.bias is None or rvi.cost is None or lp.occupation is None:
        reason = "needs answers from both RVI and the LP"
        return [Check(name, None, reason) for name in (_FEASIBLE, _GAP, _SLACKNESS)]
    if rvi.gains is None:  # The cost is a total, which no step pays any share of.
        inner = problem.stopped.mdp
        named = problem.mdp  # Its goal comes last, so the other states and rows have one number.
        component = np.zeros(inner.rows, dtype=int)
        optima = rvi.values
        per_step = np.zeros(1)
    else:
        inner = named = problem.parts.inner
        component = problem.parts.inner_label[inner.row_state]
        optima = per_step = rvi.gains
    allowed = tolerance * np.abs(optima).max() + 2 * (rvi.precision + lp.precision)

    def check(name: str, size: float, meaning: str, worst_row: int | None = None) -> Check:
        passed = bool(size <= allowed)
        detail = f"{max(0.0, size):.1e}: {meaning}"
        if not passed and worst_row is not None:
            state = named.state_name(named.row_state[worst_row])
            detail += f", at {named.action_name(worst_row)} in {state}"
        return Check(name, passed, detail)

    slack = rvi.cost + inner.drift(rvi.bias) - per_step[component]
    gap = np.abs(np.bincount(component, lp.occupation * rvi.cost) - optima).max()
    weighted = np.abs(lp.occupation * slack)
    return [
        check(
            _FEASIBLE,
            -slack.min(),
            "RVI's worst violation of a dual constraint",
            int(slack.argmin()),
        ),
        check(_GAP, gap, "between RVI's value and the cost of the LP's occupation"),
        check(
            _SLACKNESS,
            np.bincount(component, weighted).max(),
            "RVI's slack, weighted by the LP's occupation",
            int(weighted.argmax()),
        ),
    ]
