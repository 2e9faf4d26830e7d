"""A policy as a short list of threshold rules, where it has that form.

By default, swap wherever possible and request each visible link that lies under nothing held.
A rule overrides that for one visibility and one set of held pairs, once their total age passes
a threshold that may change with the AoE.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import Action, variable_names
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.scenario_prover import ScenarioProver

MOST_RULES = 20
DEFAULT_RULE = "otherwise: swap if possible, or else request each visible link that is empty"
# States rarer than this are ignored at first. The check by value says whether that was safe.
_RARE = (1e-6, 1e-9, 1e-14)
_T = TypeVar("_T")
_Range = tuple[float, float]  # both ends included; infinite where there is no threshold
_Situation = tuple[int, tuple[int, ...]]  # the pattern, and a row of `_holdings`


@dataclass(frozen=True)
class Rule:
    situation: _Situation
    action: int  # `Action.code`
    cases: tuple[tuple[_Range, _Range], ...]  # the total age held, and the AoE

    def text(self, kernel: Kernel) -> str:
        links, (pattern, held) = kernel.scenario.links, self.situation
        names = variable_names(links)
        seen = [name[1:] for name in itertools.compress(names, kernel.sky.patterns[pattern])]
        pairs = list(itertools.compress(names[links:], held))
        cases = [
            " and ".join(filter(None, (_within("+".join(pairs), ages), _within("aoe", aoes))))
            for ages, aoes in self.cases
        ]
        where = f"{' '.join(seen) or 'none'} visible, {' '.join(pairs) or 'nothing'} held"
        if 1 in held:
            oldest = [name for name, rank in zip(names[links:], held, strict=False) if rank == 2]
            where += f", {' '.join(oldest)} oldest"
        elif len(pairs) > 1:
            where += ", of one age"
        condition = f" if {', or '.join(cases)}" if all(cases) else ""
        return f"{where}: {Action.from_code(self.action, links).name(links)}{condition}"


def _within(name: str, ends: _Range) -> str:
    low, high = ends
    if high == math.inf:
        return f"{name} >= {low}" if low > -math.inf else ""
    if low == -math.inf:
        return f"{name} <= {high}"
    return f"{name} = {low}" if low == high else f"{low} <= {name} <= {high}"


def find_rules(
    prover: ScenarioProver, proof: Proof, occupation: Array
) -> tuple[list[Rule], Proof] | None:
    """Rules, and the proof that they have the policy's value within the tolerance."""
    for rare in () if proof.policy.lotteries else _RARE:
        rules = list(_read_off(proof.policy, proof.top, occupation, rare))
        if len(rules) > MOST_RULES:
            break
        achieved = prover.value_of(as_policy(prover.kernel, rules, proof.top))
        ends = min(achieved.lower, proof.lower), max(achieved.upper, proof.upper)
        if is_closed(*ends, prover.tolerance):
            return rules, achieved
    return None


def _holdings(kernel: Kernel) -> Array:
    """[memory, span]: 0 if it is not held, 2 if no pair held is older, and otherwise 1."""
    return (kernel.ages > 0) * (1 + (kernel.ages == kernel.ages.max(axis=1, keepdims=True)))


def _default_options(kernel: Kernel) -> Array:
    return Baseline("wur", kernel.scenario.cutoff).options(kernel)


def _read_off(policy: PolicyTable, top: int, occupation: Array, rare: float) -> Iterator[Rule]:
    kernel, first = policy.kernel, policy.kernel.lowest_aoe(top)
    held = [tuple(row) for row in _holdings(kernel).tolist()]
    totals, default = np.maximum(kernel.ages, 0).sum(axis=1).tolist(), _default_options(kernel)
    # By situation, AoE and total age: the action, or None for the default. The commonest wins.
    chosen: dict[_Situation, dict[int, dict[int, int | None]]] = defaultdict(dict)
    for layer, shares in enumerate(occupation):
        options = policy.options[policy.layer(first + layer)]
        common = np.flatnonzero(shares > rare)
        for position in common[np.argsort(shares[common])].tolist():
            memory, pattern = divmod(position, kernel.shape[1])
            option = options[memory, pattern]
            action = None if option == default[memory, pattern] else kernel.actions[option, memory]
            chosen[pattern, held[memory]].setdefault(first + layer, {})[totals[memory]] = action
    for situation, by_aoe in sorted(
        chosen.items(), key=lambda item: (np.count_nonzero(item[0][1]), item[0])
    ):
        cases = defaultdict(list)
        for aoes, by_age in _ranges(_compatible_runs(by_aoe)):
            runs = itertools.groupby(sorted(by_age), key=by_age.__getitem__)
            for ages, action in _ranges([(next(group), action) for action, group in runs]):
                if action is not None:
                    cases[int(action)].append((ages, aoes))
        yield from (Rule(situation, action, tuple(found)) for action, found in cases.items())


def _compatible_runs(
    by_aoe: dict[int, dict[int, int | None]],
) -> list[tuple[int, dict[int, int | None]]]:
    """Neighbouring AoEs share one table for as long as they do not contradict it."""
    runs: list[tuple[int, dict[int, int | None]]] = []
    for aoe, by_age in by_aoe.items():
        if runs and all(runs[-1][1].get(age, action) == action for age, action in by_age.items()):
            runs[-1][1].update(by_age)
        else:
            runs.append((aoe, dict(by_age)))
    return runs


def _ranges(starts: list[tuple[int, _T]]) -> Iterator[tuple[_Range, _T]]:
    """Each item holds until the next one starts. The first and the last have no outer end."""
    edges = [-math.inf, *(start for start, _ in starts[1:]), math.inf]
    for (low, following), (_, item) in zip(itertools.pairwise(edges), starts, strict=True):
        yield (low, following - 1), item


def as_policy(kernel: Kernel, rules: list[Rule], top: int) -> PolicyTable:
    aoe = np.arange(kernel.lowest_aoe(top), top + 1)
    options = np.tile(_default_options(kernel).astype(np.int16), (len(aoe), 1, 1))
    totals = np.maximum(kernel.ages, 0).sum(axis=1)
    for rule in rules:
        pattern, held = rule.situation
        option = (kernel.actions == rule.action).argmax(axis=0)
        for (young, old), (low, high) in rule.cases:
            here = (_holdings(kernel) == held).all(axis=1) & (young <= totals) & (totals <= old)
            options[:, :, pattern][np.ix_((low <= aoe) & (aoe <= high), here)] = option[here]
    return PolicyTable(kernel, options, int(aoe[0])).shortened()
