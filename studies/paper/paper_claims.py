"""What the paper says in words, tested on the computed numbers.

Where the paper gives no threshold, the claim's text states the one that is used here.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from aoecheck.models.mdp.components import Components
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.kernel import build_kernel
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import least_top
from aoecheck.studies.paper.paper_data import (
    ASYMMETRIC,
    EXPERIMENTS,
    STEPS,
    Figures,
    as_printed,
    sky,
)
from aoecheck.studies.paper.trends import Finding, Trends
from aoecheck.verification.proofs.scenario_prover import ScenarioProver
from aoecheck.verification.structure import Structure, analyse

READINGS = ("wur", "wur-idle")
_REASONABLE_ITERATIONS = 5000
_MEAN_VISIBILITY = 0.675  # of figure 3's 0.9 and 0.45
_THEOREM_CAP = 10


@dataclass(frozen=True)
class Claim:
    """`reading` is that of Wait-Until-Ready, or None where the claim does not involve it."""

    claim: str
    reading: str | None
    max_age: int | None
    holds: bool
    evidence: str

    @classmethod
    def of(cls, finding: Finding, max_age: int | None, reading: str | None = None) -> "Claim":
        return cls(finding.claim, reading, max_age, finding.holds, finding.evidence)


def judge_claims(
    figures: Figures, cutoff: int, max_age: int | None, tolerance: float
) -> list[Claim]:
    trends = Trends(figures.tables, tolerance)
    claims = []
    for reading in READINGS:
        claims += [Claim.of(finding, max_age, reading) for finding in trends.under(reading)]
    general = [
        *trends.about_greedy(),
        _asymmetry(figures, cutoff, max_age, tolerance),
        *_convergence(figures),
        _unichain_in_the_figures(cutoff, max_age),
    ]
    return claims + [Claim.of(finding, max_age) for finding in general]


def _asymmetry(figures: Figures, cutoff: int, max_age: int | None, tolerance: float) -> Finding:
    excesses = []
    for step, row in zip(STEPS, figures.tables[ASYMMETRIC.name], strict=True):
        even = ASYMMETRIC.scenario(step, cutoff, max_age).replace(visibility=_MEAN_VISIBILITY)
        excesses.append(row["optimal"] / ScenarioProver(even, tolerance).optimum().value - 1)
    return Finding(
        "Asymmetric visibility raises the optimum",
        min(excesses) > 2 * tolerance,
        f"{min(excesses):.1%} to {max(excesses):.1%} above equal links of the same mean visibility",
    )


def _convergence(figures: Figures) -> Iterator[Finding]:
    by_point = {point: len(run.history) for point, run in figures.runs.items()}
    counts = list(by_point.values())
    yield Finding(
        "RVI slows as p_link and p_swap fall",
        counts == sorted(counts),
        "iterations: " + ", ".join(f"{count} at {point}" for point, count in by_point.items()),
    )
    converged = all(run.status == "ok" for run in figures.runs.values())
    yield Finding(
        f"RVI converges in reasonably few (< {_REASONABLE_ITERATIONS}) iterations",
        converged and max(counts) < _REASONABLE_ITERATIONS,
        f"at most {max(counts)}",
    )


def _structure(scenario: Scenario) -> Structure:
    flat = flatten(build_kernel(scenario), least_top(scenario))
    return analyse(Components.of(flat.mdp))


def _unichain_in_the_figures(cutoff: int, max_age: int | None) -> Finding:
    structures = [_structure(each.scenario(0.3, cutoff, max_age)) for each in EXPERIMENTS]
    return Finding(
        "Theorem 1: the figures' MDPs are unichain",
        all(structure.unichain for structure in structures),
        structures[0].reason,
    )


def judge_theorem(tolerance: float) -> list[Claim]:
    """The two scenarios at which Theorem 1 is stated too widely."""
    always_visible = Scenario(p_link=1, p_swap=1, cutoff=3, max_age=_THEOREM_CAP, visibility=1)
    never_hidden_twice = always_visible.replace(visibility=[sky(1, 0.5), sky(1, 0.5)])
    structure = _structure(never_hidden_twice)
    run = as_printed(always_visible, tolerance, most_iterations=2000)
    where = "with p_link = p_swap = 1, cutoff 3 and both matrices"
    unichain = Finding(
        "Theorem 1: ergodic visibility makes the MDP unichain",
        structure.unichain is True,
        f"{where} [[0, 1], [0.5, 0.5]], {structure.reason}",
    )
    stops = Finding(
        "Theorem 1: Algorithm 1, as printed, always stops",
        run.status == "ok",
        f"{where} [[0, 1], [0, 1]], it {run.detail or 'stopped'}",
    )
    return [Claim.of(unichain, _THEOREM_CAP), Claim.of(stops, _THEOREM_CAP)]
