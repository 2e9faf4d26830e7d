"""Which states of a scenario can be reached from its start, and which can reach a delivery."""

from collections.abc import Callable

import numpy as np

from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.rationals import Array


def reachable(kernel: Kernel, top: int, policy: PolicyTable | None = None) -> Array:
    """[layer, memory, pattern] for the AoE from `kernel.lowest_aoe(top)` to `top`, where the
    counter stops: the states that some policy, or this one, can reach."""
    first = kernel.lowest_aoe(top)
    step = _stepper(kernel, policy)
    settled = policy.last_aoe if policy else first
    reached = np.zeros((top - first + 1, *kernel.shape), dtype=bool)
    reached[-1, 0, 0] = True
    reset_layer = np.minimum(kernel.reset_aoe, top) - first
    while True:
        landed = np.zeros((len(reset_layer), kernel.shape[1]), dtype=bool)
        for layer in range(len(reached) - 1):
            stayed, delivered = step(reached[layer], first + layer)
            reached[layer + 1] |= stayed
            landed |= delivered
            past_changes = first + layer >= settled and layer >= reset_layer.max(initial=0)
            if past_changes and np.array_equal(stayed, reached[layer]):
                reached[layer + 1 :] |= stayed
                break
        frontier = reached[-1].copy()
        while frontier.any():
            stayed, delivered = step(frontier, top)
            frontier = stayed & ~reached[-1]
            reached[-1] |= stayed
            landed |= delivered
        if not (landed & ~reached[reset_layer, kernel.reset_memory]).any():
            return reached
        np.logical_or.at(reached, (reset_layer, kernel.reset_memory), landed)


def _stepper(
    kernel: Kernel, policy: PolicyTable | None
) -> Callable[[Array, int], tuple[Array, Array]]:
    """From a layer's states: the positions that follow with no delivery, and the resets."""
    stay, deliver = kernel.stay.floats.T, kernel.deliver.floats.T
    options = np.arange(len(kernel.actions))[:, None, None]

    def step(states: Array, aoe: int) -> tuple[Array, Array]:
        taken = kernel.allowed
        if policy:
            layer = policy.layer(aoe)
            taken = policy.options[layer] == options
            for (where, memory, pattern), lottery in policy.lotteries.items():
                if where == layer:
                    taken[[option for option, _ in lottery], memory, pattern] = True
        flow = (taken & states).reshape(-1, kernel.shape[1]).astype(float)
        return (stay @ flow) @ kernel.sky.floats > 0, (deliver @ flow) @ kernel.sky.floats > 0

    return step


def can_deliver(kernel: Kernel) -> Array:
    """[memory, pattern]: whether some policy can still deliver from there."""
    moves = (kernel.sky.floats > 0).T.astype(float)
    delivers = (np.diff(kernel.deliver.indptr) > 0)[:, None]
    able = np.zeros(kernel.shape, dtype=bool)
    while True:
        useful = delivers | (kernel.stay @ (able @ moves) > 0)
        now = (useful.reshape(kernel.allowed.shape) & kernel.allowed).any(axis=0)
        if np.array_equal(now, able):
            return able
        able = now
