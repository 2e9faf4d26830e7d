"""The LP as one of the independent methods."""

from collections.abc import Iterator
from dataclasses import replace

from aoecheck.lp_solver.backend import DEFAULT_SOLVER
from aoecheck.lp_solver.decomposition import solve_whole
from aoecheck.lp_solver.occupation import solve_by_columns
from aoecheck.models.problem import Answer, Options, Problem


def lp_job(problem: Problem, options: Options) -> Iterator[Answer]:
    solve = solve_whole if problem.budgets else solve_by_columns
    answer = solve(problem, options.tolerance, options.lp_solver)
    yield replace(answer, solver=options.lp_solver or DEFAULT_SOLVER)
