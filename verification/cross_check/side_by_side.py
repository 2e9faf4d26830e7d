"""Storm, the LP and RVI, run side by side on one case."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.problem import Answer, answer_of
from aoecheck.solvers.rvi import relative_value_iteration
from aoecheck.support.child import Job, Outcome
from aoecheck.support.progress import progress
from aoecheck.verification.checker.verdicts import Refuted
from aoecheck.verification.cross_check.builds import align, require_same_build
from aoecheck.verification.cross_check.cases import Case
from aoecheck.verification.results import Check, MethodResult

METHODS = ("storm", "lp", "rvi")
_OCCUPATION_JOB = "aoecheck.lp_solver.occupation:occupation_job"
_BUDGET_JOB = "aoecheck.lp_solver.decomposition:budget_job"
_STIFF_SECONDS = 5.0
_STIFF_SECONDS_PER_TRANSITION = 2e-5
_RVI_SPARE_DIGITS = 1000


@dataclass(frozen=True)
class Findings:
    methods: dict[str, MethodResult]
    answers: dict[str, Answer]
    checks: list[Check]
    problems: list[str]

    def all_problems(self) -> list[str]:
        return self.problems + [f"{c.name}: {c.detail}." for c in self.checks if c.passed is False]


def patience(case: Case, timeout: float) -> float:
    """How long to wait for methods that add nothing to a proof, and are unlikely to finish."""
    transitions = len(case.problem.mdp.transitions.indices)
    brief = _STIFF_SECONDS + _STIFF_SECONDS_PER_TRANSITION * transitions
    return min(timeout, brief) if case.is_stiff else timeout


def requests(case: Case, lp_solver: str | None) -> dict[str, tuple[Any, ...]]:
    """For the methods that run in a child process: the job and its arguments."""
    job, extra = (_BUDGET_JOB, case.budgets) if case.budgets else (_OCCUPATION_JOB, case.lp_start)
    return {"storm": case.storm, "lp": (job, case.problem, extra, case.judge.tolerance, lp_solver)}


def run_rvi(case: Case, seconds: float) -> Answer:
    accuracy = case.judge.tolerance / _RVI_SPARE_DIGITS
    answer = relative_value_iteration(case.lagrangian(), accuracy, seconds)
    # The Lagrangian's own best policy need not keep the budgets.
    return replace(answer, rows=None) if case.budgets else answer


@contextmanager
def cross_check(
    case: Case, methods: Sequence[str], seconds: float, lp_solver: str | None
) -> Iterator[Callable[[], Findings]]:
    """Storm and the LP run while the caller works on. Gives the call that collects them."""
    with ExitStack() as stack:
        jobs = {
            name: stack.enter_context(Job(*request, timeout=seconds))
            for name, request in requests(case, lp_solver).items()
            if name in methods
        }
        rvi = run_rvi(case, seconds) if "rvi" in methods else None

        def collect() -> Findings:
            progress(f"Waiting for {' and '.join(jobs)}")
            return findings(case, {name: job.wait() for name, job in jobs.items()}, rvi)

        yield collect


def findings(case: Case, outcomes: Mapping[str, Outcome], rvi: Answer | None) -> Findings:
    answers, checks = {name: answer_of(outcome) for name, outcome in outcomes.items()}, []
    if "storm" in answers:
        # Storm also allows itself that precision on each budget, which moves the optimum.
        storm, built = answers["storm"], outcomes["storm"].results[:1]
        storm = replace(storm, precision=storm.precision * (1 + float(sum(case.prices.values()))))
        if built and isinstance(built[0], Mdp):
            storm, check = _against_ours(case.problem.mdp, storm, built[0])
            checks.append(check)
        answers["storm"] = storm
    if rvi:
        answers["rvi"] = rvi
        if "lp" in answers and not case.budgets:
            checks += case.judge.duality(rvi, answers["lp"])
    judged = {name: case.judge.method(name, answer) for name, answer in answers.items()}
    problems = [problem for _, found in judged.values() for problem in found]
    return Findings(
        {name: result for name, (result, _) in judged.items()}, answers, checks, problems
    )


def _against_ours(ours: Mdp, answer: Answer, build: Mdp) -> tuple[Answer, Check]:
    """Compare the builds, and carry Storm's scheduler over to our states and actions."""
    name, transitions = "Storm's build", len(build.transitions.indices)
    try:
        states, rows = align(ours, build)
        if transitions:
            require_same_build(ours, build)
    except Refuted as difference:
        return replace(answer, rows=None), Check(name, False, str(difference))
    if answer.rows is not None:
        answer = replace(answer, rows=rows[answer.rows][states.argsort()])
    same = f"{transitions:,} transitions and every reward" if transitions else "states and actions"
    return answer, Check(name, True, f"the same as ours: {same}")
