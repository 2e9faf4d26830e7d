"""The paper's experiments, computed, proved and cross-checked."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from aoecheck.models.problem import Answer, Problem
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.rvi import relative_value_iteration
from aoecheck.support.child import Job, Outcome
from aoecheck.support.progress import listening, progress
from aoecheck.verification.cross_check.cases import Case
from aoecheck.verification.cross_check.side_by_side import findings, requests, run_rvi
from aoecheck.verification.proofs.prover import Prover
from aoecheck.verification.tasks import Goal, ScenarioTask

STEPS = [step / 10 for step in range(1, 11)]
CONVERGENCE_POINTS = ((0.9, 0.9), (0.5, 0.8), (0.3, 0.8), (0.3, 0.5), (0.1, 0.5))
MOST_ITERATIONS = 20_000
_BATCH_JOB = "aoecheck.support.child:batch_job"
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
        cases = []
        for done, scenario in enumerate(scenarios[first : first + step], first):
            progress("Building the models", done, len(scenarios))
            with listening(None):
                cases.append(ScenarioTask(scenario, Goal(tolerance, [])).case())
        for scenario, found in zip(scenarios[first:], _run_batch(cases), strict=False):
            agreed = all(method.agrees for method in found.methods.values())
            status = (
                "refuted" if found.all_problems() else "verified" if agreed else "not cross-checked"
            )
            rows.append({name: m.value for name, m in found.methods.items()} | {"status": status})
            problems += [f"{scenario}: {problem}" for problem in found.all_problems()]
    return rows, problems


def _run_batch(cases: Sequence[Case]) -> list[Any]:
    asked = [requests(case, None) for case in cases]
    with ExitStack() as stack:
        jobs = {
            name: stack.enter_context(
                Job(_BATCH_JOB, [a[name] for a in asked], timeout=_SECONDS_PER_POINT * len(cases))
            )
            for name in asked[0]
        }
        progress("Cross-checking with Storm, the LP and RVI")
        iterated = [run_rvi(case, _SECONDS_PER_POINT) for case in cases]
        batches = {name: job.wait() for name, job in jobs.items()}

    def outcome(batch: Outcome, index: int) -> Outcome:
        missing = Outcome([], batch.status, 0.0, batch.detail)
        return batch.results[index] if index < len(batch.results) else missing

    return [
        findings(
            case, {name: outcome(batch, index) for name, batch in batches.items()}, iterated[index]
        )
        for index, case in enumerate(cases)
    ]


def as_printed(
    scenario: Scenario, tolerance: float, most_iterations: int = MOST_ITERATIONS
) -> Answer:
    """Algorithm 1 with no aperiodicity transform."""
    prover = Prover(scenario, tolerance)
    problem = Problem.of_scenario(flatten(prover.kernel, prover.optimum().top))
    return relative_value_iteration(problem, 1e-9, damping=1.0, most_iterations=most_iterations)
