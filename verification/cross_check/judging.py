"""Each method's answer, held against the proved bounds and against the others."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.problem import Answer
from aoecheck.solvers.markov import visits
from aoecheck.solvers.policy_iteration import least_average
from aoecheck.support.display import bounds_text
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array, Rationals
from aoecheck.verification.proofs.general_proof import prove_chain
from aoecheck.verification.results import Check, MethodResult
from aoecheck.verification.solve import common_value, signed


@dataclass(frozen=True, eq=False)
class Judge:
    """Knows the proved bounds on the least average `cost`, by initial state."""

    parts: Components
    cost: Rationals
    lower: Array
    upper: Array
    maximise: bool
    tolerance: float

    def method(self, name: str, answer: Answer) -> tuple[MethodResult, list[str]]:
        """What to show of the answer, and what is wrong with it."""
        if answer.values is None:
            shown = MethodResult(
                answer.status, answer.seconds, detail=answer.detail, history=answer.history
            )
            return shown, []
        problems = self._value_problems(name, answer.values, answer.precision)
        achieved = None
        if answer.rows is not None:
            with suppress(SolverError):
                achieved, found = self._policy(name, answer.rows, answer.precision)
                problems += found
        values = self._shown(answer.values)
        shown = MethodResult(
            answer.status,
            answer.seconds,
            common_value(values, self.tolerance, 2 * answer.precision),
            tuple(values) if len(values) > 1 else None,
            float(answer.precision),
            not problems,
            None if achieved is None else common_value(self._shown(achieved), self.tolerance),
            answer.detail,
            answer.history,
            answer.occupation,
            answer.bias,
        )
        return shown, problems

    def _shown(self, costs: Array) -> list[float]:
        return (0.0 - costs if self.maximise else costs).tolist()

    def _value_problems(self, name: str, values: Array, precision: float) -> list[str]:
        inside = (self.lower - precision <= values) & (values <= self.upper + precision)
        if inside.all():
            return []
        index, mdp = int(inside.argmin()), self.parts.mdp
        bounds = signed(values[index], self.lower[index], self.upper[index], self.maximise)
        return [
            f"{name} gives {bounds.value:.10g} from {mdp.state_name(mdp.initial[index])}, outside "
            f"the proved bounds {bounds_text(bounds.lower, bounds.upper)} by more than its "
            f"precision of {precision:.1g}."
        ]

    def _policy(self, name: str, rows: Array, precision: float) -> tuple[Array, list[str]]:
        """Policies are compared by value, since actions can tie. It takes a proof to fail one."""
        mdp, cost = self.parts.mdp, self.cost[rows]
        chain = Components.of(MdpPolicy(mdp, rows).chain())
        achieved = least_average(chain, cost.floats).values[chain.node[mdp.initial]]
        allowed = self.upper + 2 * precision + self.tolerance * np.abs(self.upper)
        if (achieved <= allowed).all():
            return achieved, []
        proof = prove_chain(chain.mdp, cost, self.tolerance)
        achieved, least, _ = np.array([proof.bounds(i) for i in range(len(mdp.initial))]).T
        if (least <= allowed).all():
            return achieved, []
        index = int((least - allowed).argmax())
        row = self._costliest_row(chain, rows, int(mdp.initial[index]))
        return achieved, [
            f"{name}'s policy is not optimal: its value is {self._shown(achieved)[index]:.10g}. It "
            f"loses most by {mdp.action_name(row)} in the state "
            f"{mdp.state_name(mdp.row_state[row])}."
        ]

    def _costliest_row(self, chain: Components, rows: Array, start: int) -> int:
        parts, best = self.parts, least_average(self.parts, self.cost.floats)
        gain, counts = best.values[parts.node], visits(chain.mdp, start)
        staying = self.cost.floats + parts.mdp.drift(parts.spread(best.bias))
        staying -= np.append(best.gains, 0.0)[parts.label][parts.mdp.row_state]
        wrong_component = best.gains[parts.label] - gain
        loss = counts.occupation * (staying[rows] + wrong_component)
        return int(rows[(loss + counts.passing * parts.mdp.drift(gain)[rows]).argmax()])

    def duality(self, rvi: Answer, lp: Answer) -> list[Check]:
        """RVI's gain and bias must be an optimal solution of the LP's dual."""
        names = ("dual feasibility", "duality gap", "complementary slackness")
        if rvi.gains is None or rvi.bias is None or rvi.cost is None or lp.occupation is None:
            return [Check(name, None, "needs answers from both RVI and the LP") for name in names]
        inner = self.parts.inner
        component = self.parts.inner_label[inner.row_state]
        slack = rvi.cost + inner.drift(rvi.bias) - rvi.gains[component]
        allowed = self.tolerance * np.abs(rvi.gains).max() + 2 * (rvi.precision + lp.precision)
        gap = np.abs(np.bincount(component, lp.occupation * rvi.cost) - rvi.gains).max()
        weighted = np.abs(lp.occupation * slack)

        def at(row: int) -> str:
            return f", at {inner.action_name(row)} in {inner.state_name(inner.row_state[row])}"

        findings = (
            (-slack.min(), "RVI's worst violation of a dual constraint", at(int(slack.argmin()))),
            (gap, "between RVI's gain and the cost of the LP's occupation", ""),
            (
                np.bincount(component, weighted).max(),
                "RVI's slack, weighted by the LP's occupation",
                at(int(weighted.argmax())),
            ),
        )
        return [
            Check(
                name,
                bool(size <= allowed),
                f"{max(size, 0):.1e}: {what}{'' if size <= allowed else where}",
            )
            for name, (size, what, where) in zip(names, findings, strict=True)
        ]
