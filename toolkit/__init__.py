"""Proved optimal Age of Entanglement for satellite quantum repeaters.

The names in `__all__` are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aoecheck.api.checking import CertificateCheck, check
    from aoecheck.api.exporting import Export, export
    from aoecheck.api.inputs import load
    from aoecheck.api.inspecting import QueryResults, query, structure
    from aoecheck.api.passes import fit, simulate
    from aoecheck.api.solving import evaluate, solve, verify
    from aoecheck.api.studying import explain, frontier, paper, sweep
    from aoecheck.models.arrays import ArrayModel
    from aoecheck.models.scenario import Scenario
    from aoecheck.models.support.errors import AoecheckError, InputError, SolverError
    from aoecheck.studies.explanation import Explanation
    from aoecheck.studies.fit import Fit
    from aoecheck.studies.frontier import Frontier
    from aoecheck.studies.paper import Reproduction
    from aoecheck.studies.sweep import Sweep
    from aoecheck.verification.reports import Evaluation, Solution, Verification
    from aoecheck.verification.simulation import Simulation
    from aoecheck.verification.structure import Structure

# Names are imported on first use, so that `--help` and `check` load no solver.
_HOMES = {
    "api.checking": ("CertificateCheck", "check"),
    "api.exporting": ("Export", "export"),
    "api.inputs": ("load",),
    "api.inspecting": ("QueryResults", "query", "structure"),
    "api.passes": ("fit", "simulate"),
    "api.solving": ("evaluate", "solve", "verify"),
    "api.studying": ("explain", "frontier", "paper", "sweep"),
    "models.arrays": ("ArrayModel",),
    "models.scenario": ("Scenario",),
    "models.support.errors": ("AoecheckError", "InputError", "SolverError"),
    "studies.explanation": ("Explanation",),
    "studies.fit": ("Fit",),
    "studies.frontier": ("Frontier",),
    "studies.paper": ("Reproduction",),
    "studies.sweep": ("Sweep",),
    "verification.reports": ("Evaluation", "Solution", "Verification"),
    "verification.simulation": ("Simulation",),
    "verification.structure": ("Structure",),
}
__all__ = [
    "AoecheckError", "ArrayModel", "CertificateCheck", "Evaluation", "Explanation", "Export",
    "Fit", "Frontier", "InputError", "QueryResults", "Reproduction", "Scenario", "Simulation",
    "Solution", "SolverError", "Structure", "Sweep", "Verification", "check", "evaluate",
    "explain", "export", "fit", "frontier", "load", "paper", "query", "simulate", "solve",
    "structure", "sweep", "verify",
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
