"""The paper's experiments, computed, proved and cross-checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aoecheck.models.problem import Answer, Options
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.rvi import relative_value_iteration
from aoecheck.support.progress import listening, progress
from aoecheck.verification.cross_check.side_by_side import cross_check_many
from aoecheck.verification.proofs.scenario_prover import ScenarioProver

STEPS = [step / 10 for step in range(1, 11)]
CONVERGENCE_POINTS = ((0.9, 0.9), (0.5, 0.8), (0.3, 0.8), (0.3, 0.5), (0.1, 0.5))
MOST_ITERATIONS = 20_000
_SECONDS_PER_POINT = 60.0
_BATCH_TRANSITIONS = 6_000_000


def sky(appear: float, stay: float) -> list[list[float]]:
    return [[round(1 - appear, 12), appear], [round(1 - stay, 12), stay]]


@dataclass(frozen=True)
class Experiment:
    name: str
    caption: str
    visibility: list[Any]
    varied: str

    def scenario(self, value: float, cutoff: int, max_age: int | None) -> Scenario:
        values = {"p_link": 0.3, "p_swap": 0.8, self.varied: value}
        return Scenario(values["p_link"], values["p_swap"], cutoff, max_age, self.visibility)


EXPERIMENTS = (
    Experiment("figure1", "Mostly visible links, $p_{sw}$ = 0.8", [sky(0.7, 0.7)] * 2, "p_link"),
    Experiment(
        "figure2", "Moderately visible links, $p_{sw}$ = 0.8", [sky(0.4, 0.6)] * 2, "p_link"
    ),
    Experiment(
        "figure3", "Asymmetric visibility, $p_L$ = 0.3", [sky(0.9, 0.9), sky(0.45, 0.45)], "p_swap"
    ),
)


def cross_checked(
    scenarios: Sequence[Scenario], tolerance: float
) -> tuple[list[dict[str, Any]], list[str]]:
    """For each scenario, the three methods' values and a status; and every disagreement."""
    size = estimate(scenarios[0]).flat_transitions(max(least_top(scenarios[0]), 32))
    step, rows, problems = max(1, _BATCH_TRANSITIONS // size), [], []
    for first in range(0, len(scenarios), step):
        batch = scenarios[first : first + step]
        proofs = []
        questions = []
        for done, scenario in enumerate(batch, first):
            progress("Building the models", done, len(scenarios))
            with listening(None):
                prover = ScenarioProver(scenario, tolerance)
                proofs.append(prover.optimum())
                questions.append(prover.problem(proofs[-1]))
        options = Options(tolerance, _SECONDS_PER_POINT)
        for scenario, found in zip(
            batch, cross_check_many(questions, proofs, options), strict=True
        ):
            agreed = all(method.agrees for method in found.methods.values())
            status = "refuted" if found.problems else "verified" if agreed else "not cross-checked"
            rows.append({name: m.value for name, m in found.methods.items()} | {"status": status})
            problems += [f"{scenario}: {problem}" for problem in found.problems]
    return rows, problems


def as_printed(
    scenario: Scenario, tolerance: float, most_iterations: int = MOST_ITERATIONS
) -> Answer:
    """Algorithm 1 with no aperiodicity transform."""
    prover = ScenarioProver(scenario, tolerance)
    problem = prover.problem(prover.optimum())
    return relative_value_iteration(problem, 1e-9, damping=1.0, most_iterations=most_iterations)
