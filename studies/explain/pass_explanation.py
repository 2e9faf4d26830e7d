"""What `explain` finds on a schedule, and how it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass

from aoecheck.models.repeater.naming import span_name
from aoecheck.models.repeater.schedules.schedule_passes import best_pass
from aoecheck.studies.explain.explanation import Explanation
from aoecheck.studies.explain.phases import Phase, phases_of
from aoecheck.support.display import Section
from aoecheck.verification.cap_effect import cap_effect, cap_warnings
from aoecheck.verification.course import Course
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.prover import RepeaterProver
from aoecheck.verification.proofs.schedules.schedule_prover import ScheduleProver

_MOST_SHOWN_PHASES = 14


@dataclass(frozen=True, repr=False, kw_only=True)
class PassExplanation(Explanation):
    """A policy on a schedule, through the pass in which all links are visible for longest.

    Its pictures are `policy` (through that pass), `loop` and `passes`.

    Attributes:
        phases: what it does in each part of that pass: at a high AoE, and then, if it heeds the
            AoE, at a low one.
        course: how it fares over the loop and in each pass.
    """

    phases: tuple[Phase, ...]
    course: Course | None

    def _pictures(self) -> Mapping[str, str]:
        of_policy = {"policy": "loop_plot:phases_picture"} if self.phases else {}
        return of_policy | (self.course.pictures() if self.course else {})

    def _sections(self) -> list[Section]:
        aoes = dict.fromkeys(phase.aoe for phase in self.phases)
        sections = [self._phases_section(aoe, len(aoes) > 1) for aoe in aoes]
        sections.append(self._values_section())
        return sections + (self.course.sections() if self.course else [])

    def _phases_section(self, aoe: int | None, heeds_aoe: bool) -> Section:
        phases = [phase for phase in self.phases if phase.aoe == aoe]
        longest = sorted(phases, key=lambda phase: (phase.slots, phase.first_slot))
        shown = sorted(longest[-_MOST_SHOWN_PHASES:], key=lambda phase: phase.first_slot)
        links = self.policy.kernel.scenario.links
        names = [span_name(link, link + 1, links) for link in range(links)]
        title = f"Through the best pass, {self.policy_name}"
        if heeds_aoe:
            title += " while the AoE is high" if aoe is None else f" at an AoE of {aoe}"
        if len(shown) < len(phases):
            title += f" (the longest {len(shown)} of {len(phases):,} phases)"
        kept = [f"keeps {name} alone" for name in names]
        header = ("slots", "visible", "with nothing held", *kept, "swaps")
        return Section(title, [self._phase_cells(phase, names) for phase in shown], header)

    def _phase_cells(self, phase: Phase, names: list[str]) -> list[str]:
        slots = f"{phase.first_slot:,}"
        if phase.slots > 1:
            slots += f" to {phase.first_slot + phase.slots - 1:,}"
        kept = [self._kept_words(phase.kept[name]) if name in phase.kept else "-" for name in names]
        visible = ", ".join(phase.visible) or "none"
        return [slots, visible, phase.when_empty, *kept, phase.swaps or "-"]

    def _kept_words(self, age: int | None) -> str:
        if age is None:
            return "never"
        return "while it lasts" if age == self.policy.kernel.scenario.cutoff else f"to age {age}"


def explain_pass(prover: RepeaterProver, proof: Proof) -> PassExplanation:
    """`proof` is of the policy's own value."""
    assert isinstance(prover, ScheduleProver)
    scenario = prover.scenario
    policy = proof.policy
    phases = []
    if chosen := best_pass(prover.loop.schedule):
        phases = phases_of(prover.loop, policy, chosen, None)
        low_aoe = scenario.links + scenario.cutoff
        if policy.last_aoe > 1 and low_aoe < (scenario.max_age or low_aoe + 1):
            phases += phases_of(prover.loop, policy, chosen, low_aoe)
    warnings = list(scenario.warnings)
    if proof.infinite:
        warnings.append(f"The {proof.objective.label} is infinite: {proof.reason}.")
    if scenario.max_age and proof.objective.slope:
        metrics = prover.metrics(proof)
        at_cap = metrics.time_at_cap if metrics else None
        effect = cap_effect(scenario.max_age, proof, prover.without_cap(policy), at_cap)
        warnings += cap_warnings(effect, proof.value)
    return PassExplanation(
        value=proof.bounds.value,
        lower=proof.bounds.lower,
        upper=proof.bounds.upper,
        rules=None,
        rules_value=None,
        quantiles={},
        distribution={},
        objective=proof.objective.name,
        unit=proof.objective.unit,
        warnings=tuple(warnings),
        policy=policy,
        phases=tuple(phases),
        course=None if proof.infinite else prover.course(proof),
        _objective=proof.objective,
    )
