"""A policy as a short list of threshold rules, where it has that form.

The first rule that matches, and whose action is allowed, applies. If none does, wait.
"""

from dataclasses import dataclass

import numpy as np

from aoecheck.models.kernel import Kernel
from aoecheck.models.naming import EMPTY, Action, variable_names
from aoecheck.models.policy import Policy
from aoecheck.models.support.progress import progress
from aoecheck.models.support.rationals import Array
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proof import Proof
from aoecheck.verification.prover import Prover

MOST_RULES = 20
# States rarer than this are ignored at first. The check by value says whether that was safe.
_RARE = (1e-5, 1e-7, 1e-9, 0.0)
_MOST_STATES = 100_000
_TRIES = 40
_FAR = 10**9


@dataclass(frozen=True, eq=False)
class Rule:
    low: Array  # by variable
    high: Array
    action: int  # `Action.code`

    def matches(self, values: Array) -> Array:
        return ((values >= self.low) & (values <= self.high)).all(axis=-1)

    def text(self, links: int) -> str:
        bounds = zip(variable_names(links), self.low.tolist(), self.high.tolist(), strict=True)
        conditions = " and ".join(filter(None, (_condition(*bound) for bound in bounds)))
        name = Action.from_code(self.action, links).name(links)
        return f"if {conditions}: {name}" if conditions else f"if allowed: {name}"


def _condition(name: str, low: int, high: int) -> str:
    if name[0] == "v":
        return f"{name} = {int(low > 0)}" if low > 0 or high < 1 else ""
    if name[0] == "m" and high < 1:
        return f"{name} is empty"
    if name[0] == "m" and low <= EMPTY:
        return f"({name} is empty or <= {high})" if high < _FAR else ""
    low = max(low, 1) if name[0] == "m" else low
    if high >= _FAR:
        return f"{name} >= {low}" if low > -_FAR else ""
    return f"{name} = {low}" if low == high else f"{low} <= " * (low > -_FAR) + f"{name} <= {high}"


def find_rules(prover: Prover, proof: Proof, occupation: Array) -> tuple[list[Rule], Proof] | None:
    """Rules, and the proof that they have the policy's value within the tolerance."""
    kernel, policy = prover.kernel, proof.policy
    first = kernel.lowest_aoe(proof.top)
    for rare in () if policy.lotteries else _RARE:
        progress("Looking for threshold rules")
        layer, position = np.nonzero(occupation > rare)
        if len(layer) > _MOST_STATES:
            break
        values = np.column_stack([kernel.valuations(position), layer + first])
        own_layer = np.clip(layer + first - policy.first_aoe, 0, len(policy.options) - 1)
        option = policy.options.reshape(len(policy.options), -1)[own_layer, position]
        rules = _cover(
            kernel, values, position, kernel.actions[option, position // kernel.shape[1]]
        )
        if rules is None:
            break
        achieved = prover.value_of(as_policy(kernel, rules, proof.top))
        if is_closed(
            min(achieved.lower, proof.lower), max(achieved.upper, proof.upper), prover.tolerance
        ):
            return rules, achieved
    return None


def _option_of(kernel: Kernel, action: int) -> Array:
    """By position: the action's option, or -1 where it is not allowed."""
    is_it = ((kernel.actions == action)[..., None] & kernel.allowed).reshape(-1, kernel.positions)
    return np.where(is_it.any(axis=0), is_it.argmax(axis=0), -1)


def _cover(kernel: Kernel, values: Array, position: Array, chosen: Array) -> list[Rule] | None:
    """Greedily: the widest box that holds only states with one action, then the rest."""
    allowed = {action: _option_of(kernel, action)[position] >= 0 for action in set(chosen.tolist())}
    left, rules, random = np.ones(len(chosen), dtype=bool), [], np.random.default_rng(0)
    while (left & (chosen != 0)).any():
        if len(rules) == MOST_RULES:
            return None
        best, covered = None, np.zeros_like(left)
        for seed in random.choice(np.flatnonzero(left), _TRIES):
            action = int(chosen[seed])
            others = values[left & allowed[action] & (chosen != action)]
            rule = Rule(*_widest_box(values[seed], others, random), action)
            inside = left & allowed[action] & rule.matches(values)
            # Waiting is what happens anyway, so a rule for it is the last resort.
            if best is None or inside.sum() * (action > 0) > covered.sum() * (best.action > 0):
                best, covered = rule, inside
        assert best is not None
        rules.append(best)
        left &= ~covered
    return rules


def _widest_box(seed: Array, others: Array, random: np.random.Generator) -> tuple[Array, Array]:
    low, high = seed.copy(), seed.copy()
    for variable in random.permutation(len(seed)):
        within = (others >= low) & (others <= high)
        within[:, variable] = True
        blocking = others[within.all(axis=1), variable]
        low[variable] = blocking[blocking < seed[variable]].max(initial=-_FAR - 1) + 1
        high[variable] = blocking[blocking > seed[variable]].min(initial=_FAR + 1) - 1
    return low, high


def as_policy(kernel: Kernel, rules: list[Rule], top: int) -> Policy:
    first, valuations = kernel.lowest_aoe(top), kernel.valuations(np.arange(kernel.positions))
    options = np.zeros((top - first + 1, kernel.positions), dtype=np.int16)
    for rule in reversed(rules):
        option = _option_of(kernel, rule.action)
        here = (option >= 0) & rule.matches(
            np.column_stack([valuations, np.full(len(option), rule.low[-1])])
        )
        ages = np.arange(first, top + 1)
        options[np.ix_((ages >= rule.low[-1]) & (ages <= rule.high[-1]), here)] = option[here]
    return Policy(kernel, options.reshape(-1, *kernel.shape), first).shortened()
