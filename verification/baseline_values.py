"""The baselines' proved values, and the search for the τ that suits `wur` best."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

from aoecheck.models.objectives import AOE, Objective
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.progress import listening, progress
from aoecheck.verification.proofs.proof import Bounds, Proof
from aoecheck.verification.proofs.prover import RepeaterProver

WUR_BEST = "wur-best"
COMPARED = ("greedy", "wur", "wur-idle", WUR_BEST)  # those that are set beside an optimum
_MOST_TRIED_IN_TURN = 12  # Up to this cutoff, a search would try nearly every τ anyway.
_COARSE_STEPS = 6
_GOLDEN_SECTION = 0.382


@dataclass(frozen=True)
class BaselineValue(Bounds):
    """A baseline's value with proved bounds, in the objective's own terms.

    Attributes:
        tau: the oldest age, in slots, at which it keeps a pair; None if it has no such age.
        search: for `wur-best`, how its τ was found.
    """

    tau: int | None = None
    search: str | None = None


@dataclass(frozen=True)
class BestWur:
    """`wur` at the best τ that was tried. Its proof is of that policy's value, and no more."""

    tau: int
    proof: Proof
    tried: int
    candidates: int

    @property
    def search(self) -> str:
        if self.tried == self.candidates:
            return every_tau(self.candidates - 1)
        return (
            f"the best of {self.tried} of the {self.candidates:,} values of τ, by a coarse grid "
            "and a search around its best point; one that was not tried could be better"
        )


def every_tau(cutoff: int) -> str:
    return f"the best of every τ from 0 to {cutoff}"


def has_tau(name: str) -> bool:
    return name.startswith("wur")


def baseline_title(name: str, tau: int | None) -> str:
    """What to call a baseline wherever it is shown, such as `wur (τ = 4)`."""
    return titled(name, tau if has_tau(name) else None)


def titled(name: str, tau: int | None) -> str:
    return name if tau is None else f"{name} (τ = {tau})"


def title_over(name: str, taus: Collection[int]) -> str:
    """Likewise for a curve, along which τ may change."""
    if has_tau(name) and len(set(taus)) > 1:
        return f"{name} (τ = {min(taus)} to {max(taus)})"
    return baseline_title(name, min(taus, default=None))


def baseline_proof(prover: RepeaterProver, baseline: Baseline, objective: Objective = AOE) -> Proof:
    return prover.value_of(PolicyTable.from_baseline(prover.kernel, baseline), objective)


def baseline_values(
    prover: RepeaterProver, objective: Objective = AOE, tau: int = 4
) -> dict[str, BaselineValue]:
    """By name, for each of `COMPARED`."""
    return {name: value for name, value, _ in baseline_proofs(prover, objective, tau)}


def baseline_proofs(
    prover: RepeaterProver, objective: Objective, tau: int
) -> Iterator[tuple[str, BaselineValue, Proof]]:
    """Each of `COMPARED`. The search does not prove again the policies that came before it."""
    greedy = baseline_proof(prover, Baseline("greedy", tau), objective)
    yield "greedy", _value(greedy, None), greedy
    wur = baseline_proof(prover, Baseline("wur", tau), objective)
    yield "wur", _value(wur, tau), wur
    idle = baseline_proof(prover, Baseline("wur-idle", tau), objective)
    yield "wur-idle", _value(idle, tau), idle
    known = {min(tau, prover.scenario.cutoff): wur}
    if prover.scenario.fresh_age > 0:
        known[0] = greedy  # No pair is as young as that, so none is kept.
    best = best_wur(prover, objective, tau, known)
    yield WUR_BEST, _value(best.proof, best.tau, best.search), best.proof


def _value(proof: Proof, tau: int | None, search: str | None = None) -> BaselineValue:
    bounds = proof.bounds
    return BaselineValue(bounds.value, bounds.lower, bounds.upper, tau, search)


def best_wur(
    prover: RepeaterProver,
    objective: Objective = AOE,
    tau: int = 4,
    known: Mapping[int, Proof] | None = None,
) -> BestWur:
    """The user's `tau` is among those tried, so that `wur-best` is never worse than `wur`."""
    cutoff = prover.scenario.cutoff
    tried: set[int] = set()

    def prove(candidate: int) -> Proof:
        tried.add(candidate)
        if known and candidate in known:
            return known[candidate]
        progress(f"Searching for the best τ of wur: trying {candidate}")
        with listening(None):
            return baseline_proof(prover, Baseline("wur", candidate), objective)

    search = TauSearch(prove, prover.tolerance)
    best, proof = search.run(cutoff, min(tau, cutoff))
    return BestWur(best, proof, len(tried), cutoff + 1)


class TauSearch:
    """Finds the least cost over τ: surely if there are few, or if the cost has a single dip."""

    def __init__(self, prove: Callable[[int], Proof], tolerance: float) -> None:
        self._prove = prove
        self._tolerance = tolerance
        self._costs: dict[int, float] = {}
        self._best: tuple[int, Proof] | None = None  # Only one is kept, as a proof can be large.

    def run(self, cutoff: int, given: int) -> tuple[int, Proof]:
        for tau in sorted({given, *_first_round(cutoff)}):
            self._try(tau)
        while (closer := self._next_tau()) is not None:
            self._try(closer)
        assert self._best is not None
        return self._best

    def _try(self, tau: int) -> None:
        proof = self._prove(tau)
        self._costs[tau] = proof.value
        # A tie goes to the τ that came first, and not to the luck of rounding.
        if self._best is None or _is_below(proof.value, self._best[1].value, 1e-12):
            self._best = (tau, proof)

    def _next_tau(self) -> int | None:
        """A step into the wider gap beside the best τ, unless the cost is level on both sides."""
        assert self._best is not None
        best, proof = self._best
        below = max((tau for tau in self._costs if tau < best), default=best)
        above = min((tau for tau in self._costs if tau > best), default=best)
        sides = (self._costs[below], self._costs[above])
        if not any(_is_below(proof.value, cost, self._tolerance) for cost in sides):
            return None
        gap = max(below - best, above - best, key=abs)
        return best + round(_GOLDEN_SECTION * gap) if abs(gap) > 1 else None


def _first_round(cutoff: int) -> list[int]:
    """Steps of equal ratio, since a memory's useful life can be any share of the cutoff."""
    if cutoff <= _MOST_TRIED_IN_TURN:
        return list(range(cutoff + 1))
    steps = [round(cutoff ** (step / _COARSE_STEPS)) for step in range(_COARSE_STEPS + 1)]
    # One short of the cutoff renews a link in its last slot, which is often best.
    return [0, *steps, cutoff - 1]


def _is_below(cost: float, other: float, tolerance: float) -> bool:
    return cost < other and not math.isclose(cost, other, rel_tol=tolerance)
