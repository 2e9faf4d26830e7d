"""What a policy does in the long run, beside its AoE. These are estimates, not proved."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aoecheck.models.repeater.policy_table import PolicyTable, layers_that_change
from aoecheck.support.display import number_text
from aoecheck.support.rationals import Array


@dataclass(frozen=True)
class Metrics:
    """Per slot, but for the means at delivery. A delivery's age counts whole, even above a cap."""

    time_at_cap: float | None
    attempts: float
    deliveries: float
    mean_age_at_delivery: float | None
    mean_fidelity: float | None

    def rows(self) -> list[list[str]]:
        values = {
            "time at the cap": self.time_at_cap,
            "attempts per slot": self.attempts,
            "deliveries per slot": self.deliveries,
            "mean age at delivery": self.mean_age_at_delivery,
            "mean fidelity": self.mean_fidelity,
        }
        return [[name, number_text(v, 7)] for name, v in values.items() if v is not None]


def choice_shares(policy: PolicyTable, occupation: Array, top: int) -> Array:
    """[option, memory, pattern]: the long-run share of each, from `occupation` up to `top`."""
    kernel = policy.kernel
    ages = np.arange(top + 1 - len(occupation), top + 1)
    layers = np.clip(ages, policy.first_aoe, policy.last_aoe) - policy.first_aoe
    shares = np.zeros((len(kernel.actions), *kernel.shape))
    by_position, positions = shares.reshape(len(shares), -1), np.arange(kernel.positions)
    changes = np.searchsorted(layers, layers_that_change(policy.options))
    for low, high in pairwise(np.unique([0, *changes, len(layers)])):
        mass = occupation[low:high].sum(axis=0)
        by_position[policy.options[layers[low]].ravel(), positions] += mass
    for (layer, *place), lottery in policy.lotteries.items():
        mass = occupation[layers == layer].sum(axis=0).reshape(kernel.shape)[*place]
        shares[policy.options[layer, *place], *place] -= mass
        for option, chance in lottery:
            shares[option, *place] += mass * float(chance)
    return shares


def measure(policy: PolicyTable, occupation: Array, top: int) -> Metrics:
    kernel, scenario = policy.kernel, policy.kernel.scenario
    by_choice = choice_shares(policy, occupation, top).sum(axis=2).ravel()
    by_reset = kernel.deliver.floats.T @ by_choice
    rate = float(by_reset.sum())

    def at_delivery(values: Array) -> float | None:
        return float(by_reset @ values / rate) if rate > 0 else None

    lifetime = scenario.coherence_time
    return Metrics(
        time_at_cap=float(occupation[-1].sum()) if scenario.max_age else None,
        attempts=float(by_choice @ kernel.attempts),
        deliveries=rate,
        mean_age_at_delivery=at_delivery(kernel.reset_age),
        mean_fidelity=at_delivery(np.exp(-kernel.reset_age / float(lifetime)))
        if lifetime
        else None,
    )
