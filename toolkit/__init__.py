"""Proved optimal Age of Entanglement for satellite quantum repeaters.

The names in `__all__` are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aoecheck.api.check_api import CertificateCheck, check
    from aoecheck.api.evaluate_api import evaluate
    from aoecheck.api.explain_api import explain
    from aoecheck.api.export_api import Export, export
    from aoecheck.api.fit_api import fit
    from aoecheck.api.init_api import init
    from aoecheck.api.inputs import load
    from aoecheck.api.learn_api import make_env
    from aoecheck.api.query_api import query
    from aoecheck.api.simulate_api import simulate
    from aoecheck.api.solve_api import solve, verify
    from aoecheck.api.structure_api import structure
    from aoecheck.api.study_api import frontier, paper, sweep
    from aoecheck.models.mdp.arrays import ArrayModel
    from aoecheck.models.policy import State
    from aoecheck.models.repeater.scenario import Scenario
    from aoecheck.studies.explain.explanation import Explanation
    from aoecheck.studies.frontier import Frontier
    from aoecheck.studies.grading.evaluation import Evaluation
    from aoecheck.studies.paper.reproduction import Reproduction
    from aoecheck.studies.simulation.estimates import Simulation
    from aoecheck.studies.starter import Starter
    from aoecheck.studies.sweeps.sweep import Sweep
    from aoecheck.support.errors import AoecheckError, InputError, SolverError
    from aoecheck.verification.property_answers import QueryResults
    from aoecheck.verification.results import Solution, Verification
    from aoecheck.verification.structure import Structure
    from aoecheck.visibility.fit_result import Fit

# Names are imported on first use, so that `--help` and `check` load no solver.
_HOMES = {
    "api.check_api": ("CertificateCheck", "check"),
    "api.export_api": ("Export", "export"),
    "api.init_api": ("init",),
    "api.inputs": ("load",),
    "api.learn_api": ("make_env",),
    "api.query_api": ("query",),
    "api.structure_api": ("structure",),
    "api.fit_api": ("fit",),
    "api.simulate_api": ("simulate",),
    "api.evaluate_api": ("evaluate",),
    "api.solve_api": ("solve", "verify"),
    "api.explain_api": ("explain",),
    "api.study_api": ("frontier", "paper", "sweep"),
    "models.mdp.arrays": ("ArrayModel",),
    "models.policy": ("State",),
    "models.repeater.scenario": ("Scenario",),
    "support.errors": ("AoecheckError", "InputError", "SolverError"),
    "studies.explain.explanation": ("Explanation",),
    "visibility.fit_result": ("Fit",),
    "studies.frontier": ("Frontier",),
    "studies.grading.evaluation": ("Evaluation",),
    "studies.paper.reproduction": ("Reproduction",),
    "studies.starter": ("Starter",),
    "studies.sweeps.sweep": ("Sweep",),
    "verification.property_answers": ("QueryResults",),
    "verification.results": ("Solution", "Verification"),
    "studies.simulation.estimates": ("Simulation",),
    "verification.structure": ("Structure",),
}
__all__ = [
    "AoecheckError", "ArrayModel", "CertificateCheck", "Evaluation", "Explanation", "Export",
    "Fit", "Frontier", "InputError", "QueryResults", "Reproduction", "Scenario", "Simulation",
    "Solution", "SolverError", "Starter", "State", "Structure", "Sweep", "Verification", "check",
    "evaluate", "explain", "export", "fit", "frontier", "init", "load", "make_env", "paper",
    "query", "simulate", "solve", "structure", "sweep", "verify",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
