"""Bellman's inequalities for a scenario, in exact rationals. docs/proofs.md gives the argument.

Everything is phrased as a lower bound on a cost; an upper bound is a lower bound on its negative.
Values are kept as one array per (pattern, memory), over the AoE from `first` to `top`. A state
that a witness leaves out has the value minus infinity, so no inequality can lean on it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoecheck.verification.checker.rules import Action, Memory, Pattern, Rules
from aoecheck.verification.checker.verdicts import Refuted

MISSING = -math.inf
Position = tuple[Pattern, Memory]
Table = dict[Position, Any]
Plan = dict[Position, list[tuple[int, dict[str, Any]]]]  # from this AoE on, these chances


@dataclass(frozen=True)
class Cost:
    """A slot's cost. Past the top AoE, `of_aoe` must rise by exactly `slope` per slot."""

    of_aoe: Callable[[int], Any]
    slope: int
    per_request: Any
    of_delivery: Callable[[int], Any]


@dataclass(frozen=True)
class Values:
    first: int
    top: int
    bias: Table
    slope: Table  # Past the top, the bias rises by this much per slot.
    gain: Table | None


def lower_bound(rules: Rules, cost: Cost, values: Values, plan: Plan | None) -> tuple[Any, str]:
    """What the values prove of the long-run average from the start, for every policy or for
    `plan` alone; and the state at which that bound is set."""
    start: Position = ((0,) * rules.links, ())
    first, top, gain = values.first, values.top, values.gain
    if start not in values.bias or values.bias[start][-1] == MISSING:
        raise Refuted(f"the witness has no value for the start, {rules.state_name(*start, top)}")
    by_aoe = np.array([cost.of_aoe(aoe) for aoe in range(first, top + 1)], dtype=object)
    slope = values.slope if cost.slope and rules.scenario.max_age is None else None
    next_bias = _expectation(rules, values, values.bias, slope)
    next_gain = _expectation(rules, values, gain or {}, None)
    best, where = math.inf, ""
    for position, bias in values.bias.items():
        known = np.flatnonzero(bias != MISSING)
        for layers, lottery, label in _decisions(rules, position, known + first, plan):
            layers = layers - first
            residual = by_aoe[layers] - bias[layers]
            for action, chance in lottery:
                extra = cost.per_request * len(action[1])
                for p, _, delivered in rules.slot(position[1], action):
                    extra += p * cost.of_delivery(delivered) if delivered else 0
                residual += chance * (next_bias(position, action, layers) + extra)

            def place(
                index: Any, at: Position = position, rows: Any = layers, how: str = label
            ) -> str:
                return f"{rules.state_name(*at, first + rows[index])} under {how}"

            if residual.min() == MISSING:
                raise Refuted(f"{place(residual.argmin())} leads to a state with no witness")
            if gain is not None:
                own = gain[position][layers]
                after = sum(p * next_gain(position, action, layers) for action, p in lottery)
                broken = (own == MISSING) | (own > after) | (own > residual)
                if broken.any():
                    raise Refuted(f"the gain's inequalities fail at {place(broken.argmax())}")
            elif residual.min() < best:
                best, where = residual.min(), place(residual.argmin())
            if slope is not None and first + layers[-1] == top:
                after = sum(p * _next_slope(rules, slope, position, a) for a, p in lottery)
                if not MISSING < slope.get(position, MISSING) <= cost.slope + after:
                    raise Refuted(f"the slope's inequality fails at {place(-1)}")
    return (best, where) if gain is None else (gain[start][-1], rules.state_name(*start, top))


def _decisions(
    rules: Rules, position: Position, ages: Any, plan: Plan | None
) -> Iterator[tuple[Any, list[tuple[Action, Any]], str]]:
    """The AoEs among `ages` at which each decision applies, its actions, and its name."""
    allowed = rules.actions(*position)
    if plan is None:
        yield from ((ages, [(action, 1)], name) for name, action in allowed.items() if len(ages))
        return
    for since, chances in reversed(plan.get(position, [])):
        covered, ages = ages[ages >= since], ages[ages < since]
        if len(covered):
            if not set(chances) <= set(allowed):
                raise Refuted(f"a forbidden action at {rules.state_name(*position, covered[0])}")
            yield covered, [(allowed[name], p) for name, p in chances.items()], "/".join(chances)
    if len(ages):
        raise Refuted(f"the policy has no action at {rules.state_name(*position, ages[0])}")


def _expectation(
    rules: Rules, values: Values, table: Table, slope: Table | None
) -> Callable[[Position, Action, Any], Any]:
    """The expected next entry of `table`, from a position, an action and some layers."""
    nothing = np.full(values.top - values.first + 1, MISSING, dtype=object)

    @functools.cache
    def over_sky(pattern: Pattern, memory: Memory) -> Any:
        total = 0
        for chance, then in rules.sky(pattern):
            row = table.get((then, memory), nothing)
            past_top = row[-1] + (0 if slope is None else slope.get((then, memory), MISSING))
            total = total + np.append(row, past_top) * chance
        return total

    def expected(position: Position, action: Action, layers: Any) -> Any:
        total = 0
        for chance, memory, delivered in rules.slot(position[1], action):
            row = over_sky(position[0], memory)
            aoe = min(delivered, rules.scenario.max_age or delivered)
            if delivered and not values.first <= aoe <= values.top:
                return nothing[layers]
            total = total + (row[aoe - values.first] if delivered else row[layers + 1]) * chance
        return total

    return expected


def _next_slope(rules: Rules, slope: Table, position: Position, action: Action) -> Any:
    return sum(
        p * q * slope.get((then, memory), MISSING)
        for p, memory, delivered in rules.slot(position[1], action)
        for q, then in rules.sky(position[0])
        if not delivered
    )


def never_delivering(rules: Rules, plan: Plan | None, most_states: int) -> str | None:
    """A state that can be reached, and from which nothing is ever delivered again, if any."""
    top = max((since for runs in (plan or {}).values() for since, _ in runs), default=1)
    start: tuple[Pattern, Memory, int] = ((0,) * rules.links, (), top)
    sources: dict[Any, list[Any]] = {start: []}
    pending, delivering = [start], []
    while pending:
        if len(sources) > most_states:
            raise MemoryError
        pattern, memory, aoe = state = pending.pop()
        for _, lottery, _ in _decisions(rules, (pattern, memory), np.array([aoe]), plan):
            for _, held, delivered in (o for a, _ in lottery for o in rules.slot(memory, a)):
                delivering += [state] * bool(delivered)
                for _, then in rules.sky(pattern):
                    target = (then, held, min(delivered or aoe + 1, top))
                    pending += [target] * (target not in sources)
                    sources.setdefault(target, []).append(state)
    while delivering:
        delivering += sources.pop(delivering.pop(), [])
    return rules.state_name(*min(sources)) if sources else None
