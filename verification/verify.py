"""The whole cross-check of a solved task, and solving by one named method."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.support.progress import progress
from aoecheck.verification.checker import reading
from aoecheck.verification.checker.verdicts import Refuted, is_closed
from aoecheck.verification.cross_check.side_by_side import METHODS, Findings, cross_check, patience
from aoecheck.verification.results import Check, MethodResult, Solution, Verification
from aoecheck.verification.structure import analyse
from aoecheck.verification.tasks import Task

_MOST_CHECKING_WORK = 1_000_000


def verify_task(
    task: Task, timeout: float, patient: bool, lp_solver: str | None, tau: int
) -> Verification:
    solution, seconds = task.solution, timeout

    def own_work() -> dict[str, Any]:
        structure = analyse(task.parts, task.strategy())
        if isinstance(structure.policy, MdpPolicy):
            structure = replace(structure, policy=task.policy(structure.policy))
        progress("Evaluating the baselines")
        return {
            "structure": structure,
            "baselines": task.baselines(tau),
            "checks": [_recheck(task)],
        }

    if _has_optimum(solution):
        case = task.case()
        if not patient and solution.verdict == "verified":
            seconds = patience(case, timeout)
        with cross_check(case, METHODS, seconds, lp_solver) as collect:
            own = own_work()
            findings = collect()
    else:
        skipped = MethodResult("skipped", 0.0, detail="there is no finite optimum to find")
        own, findings = own_work(), Findings(dict.fromkeys(METHODS, skipped), {}, [], [])
    own["checks"] = (*own["checks"], *findings.checks)
    solution = _judged(solution, replace(findings, checks=list(own["checks"])))
    if _has_optimum(solution):
        solution = replace(
            solution, warnings=(*solution.warnings, *_silences(solution, seconds < timeout))
        )
    return Verification(**{f.name: getattr(solution, f.name) for f in fields(solution)}, **own)


def _silences(solution: Solution, hurried: bool) -> Iterator[str]:
    flag = "`patient`" if hurried else "a longer `timeout`"
    for name, method in solution.methods.items():
        if method.agrees is None:
            advice = f" To wait for it, use {flag}." * (method.status == "timeout")
            yield f"{name} gave no answer, which is not agreement: {method.detail}.{advice}"


def solve_by(task: Task, method: str, timeout: float, lp_solver: str | None) -> Solution:
    """The proved solution, with this method's answer and, where it is optimal, its policy."""
    if not _has_optimum(task.solution):
        return task.solution
    with cross_check(task.case(), [method], timeout, lp_solver) as collect:
        findings = collect()
    solution, result = _judged(task.solution, findings), findings.methods[method]
    rows = findings.answers[method].rows
    if result.agrees is None and solution.verdict != "refuted":
        problem = f"{method} gave no answer ({result.detail}). The bounds are proved without it."
        return replace(solution, verdict="inconclusive", problems=(*solution.problems, problem))
    if rows is None or not _keeps_the_promise(solution, result.policy_value):
        note = f"The policy is the proved one, since {method} gave none within the tolerance."
        return replace(solution, warnings=(*solution.warnings, note))
    return replace(solution, policy=task.policy(MdpPolicy(task.parts.mdp, rows)))


def _keeps_the_promise(solution: Solution, achieved: float | None) -> bool:
    if achieved is None or solution.value is None:
        return False
    return is_closed(
        min(achieved, solution.value), max(achieved, solution.value), solution.tolerance
    )


def _has_optimum(solution: Solution) -> bool:
    return bool(solution.feasible) and not solution.infinite


def _judged(solution: Solution, findings: Findings) -> Solution:
    problems = findings.all_problems()
    return replace(
        solution,
        methods=findings.methods,
        verdict="refuted" if problems else solution.verdict,
        problems=(*solution.problems, *problems),
    )


def _recheck(task: Task) -> Check:
    """Put the certificate through the checker, exactly as `aoecheck check` would."""
    name, write = "certificate", task.solution._certificate
    if write is None:
        return Check(name, None, "this result has none")
    if task.checking_work() > _MOST_CHECKING_WORK:
        return Check(name, None, "slow at this size; use `certificate` and `aoecheck check`")
    progress("Re-proving the bounds with the checker")
    try:
        reading.check(reading.parse(write()), task.subject)
    except Refuted as failure:
        return Check(name, False, str(failure))
    return Check(name, True, "re-proved in exact rationals by the checker")
