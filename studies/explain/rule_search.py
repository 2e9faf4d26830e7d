"""The simplest rules that are proved to have a policy's value."""

from collections.abc import Iterator
from dataclasses import dataclass

from aoecheck.models.repeater.usage import Usage
from aoecheck.studies.explain.sentences import sentences
from aoecheck.studies.explain.thresholds import Rule, RuleReader
from aoecheck.studies.explain.visits import visits
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.proof import Bounds, Proof
from aoecheck.verification.proofs.prover import RepeaterProver

# States rarer than this are ignored at first. The check by value says whether that was safe.
_RARE = (1e-6, 1e-9, 1e-14)
_NEAR = 0.05  # Rules that are further than this share from the policy's value do not describe it.


@dataclass(frozen=True)
class RuleList:
    sentences: tuple[str, ...]
    bounds: Bounds  # on the value of following them
    is_as_good: bool  # whether that is the policy's value, within the tolerance


def find_rules(prover: RepeaterProver, proof: Proof, usage: Usage) -> RuleList | None:
    """Failing rules with the policy's value, the simplest that come near it."""
    if proof.infinite or proof.policy.is_randomised:
        return None
    reader = RuleReader(prover.kernel)
    near = None
    tried = []
    for rules in _candidates(reader, proof, usage):
        if rules is None or rules in tried:
            continue
        tried.append(rules)
        policy = reader.as_policy(rules, proof.policy.first_aoe)
        achieved = prover.value_of(policy, proof.objective)
        lower = min(achieved.lower, proof.lower)
        upper = max(achieved.upper, proof.upper)
        is_as_good = is_closed(lower, upper, prover.tolerance)
        found = RuleList(sentences(rules, prover.kernel), achieved.bounds, is_as_good)
        if is_as_good:
            return found
        if near is None and is_closed(lower, upper, _NEAR):
            near = found
    return near


def _candidates(reader: RuleReader, proof: Proof, usage: Usage) -> Iterator[list[Rule] | None]:
    """The simplest come first."""
    steady = reader.ignoring_the_aoe(visits(proof.policy, usage))
    if steady is not None:
        yield [rule for rule in steady if rule.pairs <= 1]
    yield steady
    if len(usage.by_aoe) > 1:
        for rare in _RARE:
            yield reader.heeding_the_aoe(visits(proof.policy, usage, rare))
