"""A policy in a form that people can read."""

from dataclasses import dataclass

from aoecheck.studies.distribution import Distribution
from aoecheck.studies.thresholds import DEFAULT_RULE, MOST_RULES, find_rules
from aoecheck.support.display import Result, Section
from aoecheck.verification.proofs.proof import Bounds, Proof
from aoecheck.verification.proofs.scenario_prover import ScenarioProver


@dataclass(frozen=True, repr=False, kw_only=True)
class Explanation(Result):
    """`rules` is None if no short list has the policy's value. In `distribution`, the share of
    slots by AoE, the last entry also counts every higher AoE."""

    value: float
    lower: float
    upper: float
    rules: tuple[str, ...] | None
    rules_value: Bounds | None
    quantiles: dict[str, int | None]
    distribution: dict[int, float]
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        values = [["the policy", *Bounds(self.value, self.lower, self.upper).cells()]]
        rules = [["", f"no list of up to {MOST_RULES} threshold rules was found with this value"]]
        if self.rules is not None and self.rules_value:
            values.append(["the rules", *self.rules_value.cells()])
            rules = [[f"{n}.", rule] for n, rule in enumerate(self.rules, 1)]
        quantiles = [
            [
                f"{100 * float(level):g}% of slots",
                "unbounded" if age is None else f"at most {age:,}",
            ]
            for level, age in self.quantiles.items()
        ]
        return [
            Section("Threshold rules", rules),
            Section("Average AoE", values, ("", "value", "proved bounds")),
            Section("Quantiles of the AoE (estimates)", quantiles),
        ]


def explain_policy(prover: ScenarioProver, proof: Proof) -> tuple[Explanation, Distribution]:
    occupation = proof.occupation()
    distribution = Distribution(proof.policy, occupation, proof.top)
    found = None if proof.infinite else find_rules(prover, proof, occupation)
    explanation = Explanation(
        **vars(proof.bounds),
        rules=found and (*(rule.text(prover.kernel) for rule in found[0]), DEFAULT_RULE),
        rules_value=found and found[1].bounds,
        quantiles=distribution.quantiles(),
        distribution=dict(
            zip(distribution.ages.tolist(), distribution.shares.tolist(), strict=True)
        ),
        warnings=(f"The AoE is infinite: {proof.reason}.",) * proof.infinite,
    )
    return explanation, distribution
