"""What the paper says in words, tested on the computed numbers.

Where the paper gives no threshold, the claim's text states the one that is used here.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aoecheck.models.mdp.components import Components
from aoecheck.models.problem import Answer
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.kernel import build_kernel
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import least_top
from aoecheck.studies.paper.paper_data import EXPERIMENTS, STEPS, as_printed, sky
from aoecheck.verification.proofs.scenario_prover import ScenarioProver
from aoecheck.verification.structure import Structure, analyse

READINGS = ("wur", "wur-idle")
Tables = Mapping[str, Sequence[Mapping[str, Any]]]  # rows by figure
_Finding = tuple[str, bool, str]
_CLOSE = 0.05
_SIGNIFICANT = 0.10
_LOW = 0.3
_REASONABLE_ITERATIONS = 5000


@dataclass(frozen=True)
class Claim:
    """`reading` is that of Wait-Until-Ready, or None where the claim does not involve it."""

    claim: str
    reading: str | None
    max_age: int | None
    holds: bool
    evidence: str


def judge_claims(
    tables: Tables,
    runs: Mapping[tuple[float, float], Answer],
    cutoff: int,
    max_age: int | None,
    tolerance: float,
) -> list[Claim]:
    numbers = _Numbers(tables, tolerance)
    general = [
        *numbers.about_greedy(),
        _asymmetry(tables, cutoff, max_age, tolerance),
        *_convergence(runs),
        _unichain_in_the_figures(cutoff, max_age),
    ]
    found: list[tuple[str | None, _Finding]] = [(r, f) for r in READINGS for f in numbers.under(r)]
    found += [(None, finding) for finding in general]
    return [Claim(text, reading, max_age, holds, why) for reading, (text, holds, why) in found]


class _Numbers:
    def __init__(self, tables: Tables, tolerance: float) -> None:
        self._tables, self._margin = tables, 1 + 2 * tolerance

    def _points(self, *figures: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
        for experiment in EXPERIMENTS:
            for step, row in zip(STEPS, self._tables[experiment.name], strict=True):
                if experiment.name in figures or not figures:
                    yield f"{experiment.name} at {experiment.varied} {step}", row

    def _never_above(self, claim: str, pairs: Sequence[tuple[str, float, float]]) -> _Finding:
        """Each pair is a place, a value, and one that it should not exceed."""
        broken = [pair for pair in pairs if pair[1] > pair[2] * self._margin]
        if not broken:
            return claim, True, f"in all {len(pairs)} comparisons"
        place, value, limit = max(broken, key=lambda pair: pair[1] / pair[2])
        return (
            claim,
            False,
            f"not in {len(broken)} of {len(pairs)}; most for {place}: {value:.5g} > {limit:.5g}",
        )

    def under(self, wur: str) -> Iterator[_Finding]:
        policies = ("optimal", "greedy", wur)
        for key, figures in (("p_link", ("figure1", "figure2")), ("p_swap", ("figure3",))):
            steps = [pair for name in figures for pair in itertools.pairwise(self._points(name))]
            pairs = [
                (f"{p} in {at}", now[p], before[p])
                for (_, before), (at, now) in steps
                for p in policies
            ]
            yield self._never_above(f"Every policy's AoE falls as {key} rises", pairs)
        pairs = [
            (f"{p} in {at}", row["optimal"], row[p])
            for at, row in self._points()
            for p in policies[1:]
        ]
        yield self._never_above("The optimal policy has the lowest AoE", pairs)
        pairs = [(f"greedy in {at}", row["greedy"], row[wur]) for at, row in self._points()]
        yield self._never_above("Wait-Until-Ready has the highest AoE", pairs)
        both = zip(self._points("figure1"), self._points("figure2"), strict=True)
        pairs = [
            (f"{p} in {at}", mostly[p], less[p])
            for (at, mostly), (_, less) in both
            for p in policies
        ]
        yield self._never_above("Moderate visibility gives every policy a higher AoE", pairs)
        yield self._largest_gain(wur)
        at, row = max(
            self._points(), key=lambda p: min(p[1][n] for n in policies[1:]) / p[1]["optimal"]
        )
        gain = 1 - row["optimal"] / min(row[name] for name in policies[1:])
        claim = f"The optimum is significantly ({_SIGNIFICANT:.0%}) below both baselines somewhere"
        yield claim, gain >= _SIGNIFICANT, f"at most {gain:.1%} below the better one, in {at}"

    def _largest_gain(self, wur: str) -> _Finding:
        rows = list(zip(STEPS, self._tables["figure1"], strict=True))
        best = {
            name: max((row[name] - row["optimal"], step) for step, row in rows)
            for name in ("greedy", wur)
        }
        evidence = "; ".join(
            f"{gain:.3g} slots over {name} at {step}" for name, (gain, step) in best.items()
        )
        claim = f"In figure 1 the gain over each baseline is largest at low p_link (<= {_LOW})"
        return claim, all(step <= _LOW for _, step in best.values()), evidence

    def about_greedy(self) -> Iterator[_Finding]:
        excess = [row["greedy"] / row["optimal"] - 1 for row in self._tables["figure1"]]
        high, low = max(excess[-2:]), min(excess[:5])
        yield (
            f"Greedy is close ({_CLOSE:.0%}) to optimal at p_link >= 0.9",
            high <= _CLOSE,
            f"at most {high:.1%} above",
        )
        yield (
            f"Greedy is clearly ({_CLOSE:.0%}) worse at p_link <= 0.5",
            low > _CLOSE,
            f"at least {low:.1%} above",
        )
        gaps = [row["greedy"] - row["optimal"] for row in self._tables["figure3"]]
        slow, fast = sum(gaps[:5]) / 5, sum(gaps[5:]) / 5
        evidence = (
            f"{slow:.3g} slots above optimal on average for p_swap <= 0.5, and {fast:.3g} beyond"
        )
        yield "Greedy loses more at low and moderate p_swap", slow > fast, evidence


def _asymmetry(tables: Tables, cutoff: int, max_age: int | None, tolerance: float) -> _Finding:
    even = [sky(0.675, 0.675)] * 2  # the mean of figure 3's 0.9 and 0.45
    scenarios = (
        EXPERIMENTS[2].scenario(step, cutoff, max_age).replace(visibility=even) for step in STEPS
    )
    ratios = [
        row["optimal"] / ScenarioProver(scenario, tolerance).optimum().value
        for row, scenario in zip(tables["figure3"], scenarios, strict=True)
    ]
    evidence = (
        f"{min(ratios) - 1:.1%} to {max(ratios) - 1:.1%} above equal links of the same mean "
        "visibility"
    )
    return "Asymmetric visibility raises the optimum", min(ratios) > 1 + 2 * tolerance, evidence


def _convergence(runs: Mapping[tuple[float, float], Answer]) -> Iterator[_Finding]:
    counts = [len(run.history) for run in runs.values()]
    evidence = ", ".join(f"{count} at {point}" for point, count in zip(runs, counts, strict=True))
    converged = all(run.status == "ok" for run in runs.values())
    yield "RVI slows as p_link and p_swap fall", counts == sorted(counts), f"iterations: {evidence}"
    claim = f"RVI converges in reasonably few (< {_REASONABLE_ITERATIONS}) iterations"
    yield claim, converged and max(counts) < _REASONABLE_ITERATIONS, f"at most {max(counts)}"


def _structure(scenario: Scenario) -> Structure:
    return analyse(Components.of(flatten(build_kernel(scenario), least_top(scenario)).mdp))


def _unichain_in_the_figures(cutoff: int, max_age: int | None) -> _Finding:
    found = [_structure(experiment.scenario(0.3, cutoff, max_age)) for experiment in EXPERIMENTS]
    return (
        "Theorem 1: the figures' MDPs are unichain",
        all(s.unichain for s in found),
        found[0].reason,
    )


def judge_theorem(tolerance: float) -> list[Claim]:
    """The two scenarios at which Theorem 1 is stated too widely."""
    never_hidden_twice = Scenario(1, 1, 3, 10, [sky(1, 0.5)] * 2)
    structure = _structure(never_hidden_twice)
    run = as_printed(Scenario(1, 1, 3, 10, [sky(1, 1)] * 2), tolerance, most_iterations=2000)
    where = "with p_link = p_swap = 1, cutoff 3 and both matrices"
    claims = (
        (
            "Theorem 1: ergodic visibility makes the MDP unichain",
            structure.unichain is True,
            f"{where} [[0, 1], [0.5, 0.5]], {structure.reason}",
        ),
        (
            "Theorem 1: Algorithm 1, as printed, always stops",
            run.status == "ok",
            f"{where} [[0, 1], [0, 1]], it {run.detail or 'stopped'}",
        ),
    )
    return [Claim(text, None, 10, holds, evidence) for text, holds, evidence in claims]
