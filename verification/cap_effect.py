"""How much the cap on the AoE hides, and the warnings that say so."""

from aoecheck.support.display import number_text
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.results import CapEffect

_MATTERS = 1e-3  # of the value
_LONG_AT_CAP = 0.01


def cap_effect(
    max_age: int, proof: Proof, uncapped: Proof | None, time_at_cap: float | None
) -> CapEffect:
    if uncapped is None:
        return CapEffect(max_age, time_at_cap, None, None)
    return CapEffect(max_age, time_at_cap, uncapped.bounds, max(uncapped.value - proof.value, 0.0))


def cap_warnings(effect: CapEffect, value: float) -> list[str]:
    if effect.uncapped and effect.uncapped.value <= value * (1 + _MATTERS):
        return []
    true_value = number_text(effect.uncapped.value, 6) if effect.uncapped else "unknown"
    share = effect.time_at_cap
    at_cap = "" if share is None else f"the AoE is at it {share:.1%} of the time, and "
    return [
        f"The cap of {effect.max_age} matters: {at_cap}with no cap the average is {true_value}, "
        f"not {value:.6g}. Use `max_age=None`."
    ]


def budget_cap_warnings(effect: CapEffect, rests_at_cap: bool) -> list[str]:
    share = effect.time_at_cap or 0.0
    if rests_at_cap:
        return [
            f"This policy cheats by resting at the cap of {effect.max_age}, where waiting is "
            f"free: it idles there when it could request, and is there {share:.1%} of the time. "
            "Its true AoE is higher. Raise max_age, or use `max_age=None`."
        ]
    if share > _LONG_AT_CAP:
        return [
            f"The cap of {effect.max_age} matters: the AoE is at it {share:.1%} of the time. "
            "Use `max_age=None`."
        ]
    return []
