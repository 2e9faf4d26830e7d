"""RVI's gain and bias must be an optimal solution of the LP's dual."""

import numpy as np

from aoecheck.models.problem import Answer, Problem
from aoecheck.verification.results import Check

_FEASIBLE = "dual feasibility"
_GAP = "duality gap"
_SLACKNESS = "complementary slackness"


def duality_checks(problem: Problem, rvi: Answer, lp: Answer, tolerance: float) -> list[Check]:
    if rvi.gains is None or rvi.bias is None or rvi.cost is None or lp.occupation is None:
        reason = "needs answers from both RVI and the LP"
        return [Check(name, None, reason) for name in (_FEASIBLE, _GAP, _SLACKNESS)]
    inner = problem.parts.inner
    component = problem.parts.inner_label[inner.row_state]
    allowed = tolerance * np.abs(rvi.gains).max() + 2 * (rvi.precision + lp.precision)

    def check(name: str, size: float, meaning: str, worst_row: int | None = None) -> Check:
        passed = bool(size <= allowed)
        detail = f"{max(size, 0):.1e}: {meaning}"
        if not passed and worst_row is not None:
            state = inner.state_name(inner.row_state[worst_row])
            detail += f", at {inner.action_name(worst_row)} in {state}"
        return Check(name, passed, detail)

    slack = rvi.cost + inner.drift(rvi.bias) - rvi.gains[component]
    gap = np.abs(np.bincount(component, lp.occupation * rvi.cost) - rvi.gains).max()
    weighted = np.abs(lp.occupation * slack)
    return [
        check(
            _FEASIBLE,
            -slack.min(),
            "RVI's worst violation of a dual constraint",
            int(slack.argmin()),
        ),
        check(_GAP, gap, "between RVI's gain and the cost of the LP's occupation"),
        check(
            _SLACKNESS,
            np.bincount(component, weighted).max(),
            "RVI's slack, weighted by the LP's occupation",
            int(weighted.argmax()),
        ),
    ]
