"""Learn a policy, and grade it: `python examples/learning.py`, or with `--small` for a quick look.

On three and four links, tabular Q-learning is graded against the proved optimum. Eight and sixteen
links are too long to solve, so there a rule with three thresholds is tuned by simulation.
"""

import math
import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import aoecheck

SMALL = "--small" in sys.argv
LEARNING_STEPS = 8_000 if SMALL else 400_000
TUNING_SLOTS = 1_000 if SMALL else 20_000
GRADING_SLOTS = 1_500 if SMALL else 200_000
DISCOUNT = 0.8
EXPLORATION = 0.5
STEADY_AOE = 6  # Higher AoEs look alike to the learner, to keep its table small.
BASELINES = ("greedy", "wur", "wur-idle", "nested")


def chain(links, p_link, p_swap, cutoff):
    """The end links are visible 70% of the time, and those between satellites always."""
    visibility = [0.7, *[1] * (links - 2), 0.7]
    return aoecheck.Scenario(p_link, p_swap, cutoff, visibility=visibility)


def q_learning(env, seed=0):
    """The learnt policy, ready for `evaluate`."""
    env.action_space.seed(seed)
    random = np.random.default_rng([seed, 1])
    values = defaultdict(lambda: np.zeros(env.action_space.n))
    visits = defaultdict(lambda: np.zeros(env.action_space.n))

    def best(key, mask):
        return np.where(mask, values[key], -np.inf).argmax()

    observation, info = env.reset(seed=seed)
    for _ in range(LEARNING_STEPS):
        key = observation.tobytes()
        action = best(key, info["action_mask"])
        if random.random() < EXPLORATION:
            action = env.action_space.sample(info["action_mask"])
        observation, reward, _, _, info = env.step(action)
        following = observation.tobytes()
        ahead = values[following][best(following, info["action_mask"])]
        target = reward + DISCOUNT * ahead
        visits[key][action] += 1
        values[key][action] += (target - values[key][action]) / visits[key][action] ** 0.6

    def agent(observation, mask):
        """The best of the actions that it has tried; if there is none, as much as is allowed."""
        key = observation.tobytes()
        tried = visits[key] > 0
        return best(key, tried) if tried.any() else np.flatnonzero(mask)[-1]

    return env.as_policy(agent)


@dataclass(frozen=True)
class Thresholds:
    """A policy for a chain of any length. Ages are in slots."""

    link_age: int  # A single link is kept up to this age, and then requested afresh.
    age_per_link: float  # A longer segment is kept up to this age for each link that it spans.
    longest: int  # A segment of more links than this is swapped only to deliver.

    def __call__(self, state):
        links = len(state.visible)
        kept = [segment for segment in state.segments if self.keeps(*segment)]
        ends = {left: right for left, right, _ in state.segments}
        path = [1]
        while path[-1] in ends:
            path.append(ends[path[-1]])
        if path[-1] == links + 1:
            swaps = path[1:-1]
        else:
            short = [(left, right) for left, right, _ in kept if right - left <= self.longest]
            swaps = {left for left, _ in short} & {right for _, right in short}
        spared = {link for left, right, _ in kept for link in range(left, right)}
        requests = [link for link in state.actions.requestable(swaps) if link not in spared]
        return state.actions.name(swaps, requests)

    def keeps(self, left, right, age):
        return age <= (self.link_age if right == left + 1 else self.age_per_link * (right - left))


def tuning_value(scenario, policy, tau=0):
    """One seed for all, so that every candidate meets the same luck."""
    run = aoecheck.simulate(scenario, policy, tau=tau, slots=TUNING_SLOTS, seed=1, prove=False)
    return run.value or math.inf  # There is no value if too little was delivered.


def tuned_thresholds(scenario):
    """Each threshold in turn is set to its best."""
    grid = {"longest": (1, 2, 4, 16), "link_age": (1, 2, 4, 8), "age_per_link": (1.5, 2, 3, 6)}
    value = cache(lambda policy: tuning_value(scenario, policy))
    policy = Thresholds(link_age=8, age_per_link=6, longest=16)
    for name, choices in grid.items():
        choices = choices[-2:] if SMALL else choices
        policy = min((replace(policy, **{name: choice}) for choice in choices), key=value)
    return policy


def tuned_tau(scenario, name):
    """The baselines are tuned too, or the comparison would be unfair."""
    choices = [scenario.cutoff // share for share in (1, 2, 4, 8, 16)]
    if SMALL or name == "greedy":
        return choices[0]
    return min(choices, key=lambda tau: tuning_value(scenario, name, tau))


def grade_learning():
    print("links  policy       proved AoE  above optimum")
    for links in (3, 4):
        scenario = chain(links, p_link=0.6, p_swap=0.9, cutoff=2 if SMALL else 3)
        policies = {name: name for name in ("optimal", "greedy", "wur-best", "nested")}
        # Both learners are graded on the AoE, though the second is rewarded for deliveries.
        policies["learnt-aoe"] = q_learning(aoecheck.make_env(scenario, steady_aoe=STEADY_AOE))
        policies["learnt-rate"] = q_learning(aoecheck.make_env(scenario, objective="rate"))
        for name, policy in policies.items():
            result = aoecheck.evaluate(scenario, policy, losses=0)
            gap = math.inf if result.infinite else result.relative_gap
            print(f"{links:5}  {name:11}  {result.value:10.4f}  {gap:13.1%}")


def grade_tuning():
    print("links  policy    estimated AoE, with its 95% interval")
    for links in (8, 16):
        scenario = chain(links, p_link=0.6, p_swap=0.95, cutoff=4 * links)
        entries = [(name, name, tuned_tau(scenario, name)) for name in BASELINES]
        entries.append(("tuned", tuned_thresholds(scenario), 0))
        for name, policy, tau in entries:
            # A new seed, since the luck that a policy was tuned on flatters it.
            run = aoecheck.simulate(
                scenario, policy, tau=tau, slots=GRADING_SLOTS, seed=2, prove=False
            )
            estimate = f"none: {run.reason}"
            if run.value:
                estimate = f"{run.value:6.2f} +- {run.upper - run.value:.2f}"
            setting = policy if name == "tuned" else run.policy_name.replace("τ", "tau")
            print(f"{links:5}  {name:8}  {estimate}  {setting}")


if __name__ == "__main__":
    grade_learning()
    print()
    grade_tuning()
