"""Monte Carlo that plays the rules, not the solvers' matrices. It is never part of a proof."""

import itertools
import math
import time
from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from aoecheck.models.repeater.naming import Pattern, Segment
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.size import least_top
from aoecheck.support.display import NOT_IN_JSON, Result, Section, number_text
from aoecheck.support.errors import InputError
from aoecheck.support.progress import progress
from aoecheck.verification.checker.rules import Memory, Rules

CONFIDENCE = 0.95
LEAST_SLOTS = 1000
_BATCHES = 32
_CHUNK = 100_000
_PLOTTED_SLOTS = 500
_BATCH_IN_MEMORY_TIMES = 20
_REPLAY_WORK = 2_000_000


@dataclass(frozen=True, repr=False, kw_only=True)
class Simulation(Result):
    """`lower` and `upper` are a confidence interval here, not proved bounds. `model_value` is the
    policy's proved value under the scenario's Markov visibility."""

    value: float
    lower: float
    upper: float
    confidence: float = CONFIDENCE
    model_value: float | None = None
    value_seconds: float | None = None
    slots: int
    seed: int
    deliveries: float  # per slot
    slots_per_second: float = field(compare=False, metadata=NOT_IN_JSON)
    replays: int | None = None  # of a trace
    warnings: tuple[str, ...] = ()
    course: Any = field(default=None, compare=False, metadata=NOT_IN_JSON)  # [slot or AoE, point]

    def _sections(self) -> list[Section]:
        seconds = "" if self.value_seconds is None else f"  ({self.value_seconds:.6g} s)"
        interval = f"[{self.lower:.6g}, {self.upper:.6g}]"
        rows = [
            ["average AoE", f"{self.value:.6g}{seconds}"],
            [f"{self.confidence:.0%} interval", interval],
        ]
        if self.model_value is not None:
            ratio = f"; {self.model_value / self.value:.3g} times the replay's" * bool(self.replays)
            rows.append(["Markov model", number_text(self.model_value, 7) + ratio])
        rows.append(["deliveries per slot", f"{self.deliveries:.6g}"])
        rows.append(["slots", f"{self.slots:,}, with the seed {self.seed}"])
        title = f"{self.replays} replays of the actual passes" if self.replays else "Simulation"
        return [Section(f"{title} (not a proof)", rows)]


class _Player:
    """Holds the memory and the AoE, and plays slots under a given visibility."""

    def __init__(self, policy: PolicyTable, random: np.random.Generator) -> None:
        self.policy, self.random = policy, random
        self.rules = Rules(scenario := policy.kernel.scenario)
        self.patterns = {p: number for number, p in enumerate(policy.kernel.sky.patterns)}
        self.cap: Any = scenario.max_age or math.inf
        self.aoe = scenario.max_age or max(least_top(scenario), policy.last_aoe)
        self.memory, self.deliveries = 0, 0
        self._memories: list[Memory] = [()]
        self._numbers: dict[Memory, int] = {(): 0}
        self._moves: dict[int, tuple[list[float], list[tuple[int, int]]]] = {}

    def play(self, patterns: Sequence[int]) -> list[int]:
        """The AoE after each slot."""
        memory, aoe, cap, last = self.memory, self.aoe, self.cap, self.policy.last_aoe
        known, width, ages, deliveries = self._moves, len(self.patterns), [], 0
        for pattern, luck in zip(patterns, self.random.random(len(patterns)).tolist(), strict=True):
            key = (memory * width + pattern) * (last + 1) + (aoe if aoe < last else last)
            try:
                cuts, moves = known[key]
            except KeyError:
                cuts, moves = known[key] = self._possible_moves(memory, pattern, aoe)
            memory, delivered = moves[bisect(cuts, luck)]
            if delivered:
                aoe, deliveries = min(delivered, cap), deliveries + 1
            elif aoe < cap:
                aoe += 1
            ages.append(aoe)
        self.memory, self.aoe, self.deliveries = memory, aoe, self.deliveries + deliveries
        return ages

    def _possible_moves(
        self, memory: int, pattern: int, aoe: int
    ) -> tuple[list[float], list[tuple[int, int]]]:
        held, chances, moves = self._memories[memory], [], []
        visible = self.policy.kernel.sky.patterns[pattern]
        for action, share in self.policy.decide(visible, tuple(map(Segment._make, held)), aoe):
            for chance, after, delivered in self.rules.slot(held, action):
                if after not in self._numbers:
                    self._numbers[after] = len(self._memories)
                    self._memories.append(after)
                chances.append(float(share) * float(chance))
                moves.append((self._numbers[after], delivered))
        return list(itertools.accumulate(chances))[:-1], moves

    def idle(self, slots: int) -> int:
        """Skip slots in which nothing is held or visible. Returns the sum of their AoEs."""
        rising = int(min(slots, self.cap - self.aoe))
        total = rising * self.aoe + rising * (rising + 1) // 2
        self.aoe += rising
        return total + (slots - rising) * self.aoe


def _interval(means: Iterable[float]) -> dict[str, Any]:
    sample = np.array(list(means))
    quantile = stdtrit(len(sample) - 1, (1 + CONFIDENCE) / 2)
    value, half = (
        float(sample.mean()),
        float(quantile * sample.std(ddof=1) / math.sqrt(len(sample))),
    )
    return {"value": value, "lower": value - half, "upper": value + half}


def simulate_markov(policy: PolicyTable, slots: int, seed: int) -> Simulation:
    """Batch means: long batches are nearly independent, however correlated the slots are."""
    started, random = time.perf_counter(), np.random.default_rng(seed)
    player = _Player(policy, random)
    rows = [player.rules.sky(pattern) for pattern in player.patterns]
    cuts = [[float(cut) for cut in itertools.accumulate(p for p, _ in row)][:-1] for row in rows]
    targets = [[player.patterns[then] for _, then in row] for row in rows]
    now, length, means, course = 0, slots // _BATCHES, [], None
    for batch in range(-1, _BATCHES):  # The first only lets the start be forgotten.
        total = 0
        player.deliveries *= batch > 0
        for done in range(0, length, _CHUNK):
            progress("Simulating", (batch + 1) * length + done, (_BATCHES + 1) * length)
            patterns = []
            for luck in random.random(min(_CHUNK, length - done)).tolist():
                patterns.append(now)
                now = targets[now][bisect(cuts[now], luck)]
            ages = player.play(patterns)
            total += sum(ages)
        if batch == 0:
            course = np.array(list(enumerate(ages[-_PLOTTED_SLOTS:]))).T
        means.append(total / length)
    interval, measured = _interval(means[1:]), length * _BATCHES
    memory_time = max(measured / max(player.deliveries, 1), policy.kernel.sky.mixing_slots)
    if player.cap == math.inf:
        memory_time = max(memory_time, interval["value"])
    needed = _BATCHES * _BATCH_IN_MEMORY_TIMES * memory_time
    warning = (
        "The run is too short for its interval to be trusted: deliveries are rare, or visibility "
        f"changes slowly. It needs at least about {needed:.1e} slots."
    )
    return Simulation(
        **interval,
        slots=measured,
        seed=seed,
        deliveries=player.deliveries / measured,
        slots_per_second=(measured + length) / (time.perf_counter() - started),
        warnings=(warning,) * (measured < needed),
        course=course,
    )


def replay(policy: PolicyTable, runs: Sequence[tuple[Pattern, int]], seed: int) -> Simulation:
    """Play the trace as a loop, so that its start follows its end. The interval covers the luck
    of the links on these very passes, and nothing else."""
    started, player = time.perf_counter(), _Player(policy, np.random.default_rng(seed))
    for pattern, _ in runs:
        if pattern not in player.patterns:
            raise InputError(
                f"the trace has the visibility {''.join(map(str, pattern))}, which this scenario "
                "never has, so the policy is silent on it. Fit the scenario to this trace."
            )
    length, busy = sum(n for _, n in runs), sum(n for pattern, n in runs if any(pattern))
    replays, means = min(max(_REPLAY_WORK // max(busy, 1), 3), _BATCHES), []
    for number in range(-1, replays):
        player.deliveries *= number > 0
        total, slot, course = 0, 0, [(0, player.aoe)]
        for pattern, left in runs:
            progress("Replaying the passes", (number + 1) * length + slot, (replays + 1) * length)
            while left:
                if any(pattern) or player.memory:
                    steps = min(left, _CHUNK if any(pattern) else 1)
                    ages = player.play([player.patterns[pattern]] * steps)
                    total += sum(ages)
                    course += _extremes(ages, slot)
                else:
                    steps, total = left, total + player.idle(left)
                    course.append((slot + steps, player.aoe))
                slot, left = slot + steps, left - steps
        means.append(total / length)
    return Simulation(
        **_interval(means[1:]),
        slots=length * replays,
        seed=seed,
        deliveries=player.deliveries / (length * replays),
        slots_per_second=length * (replays + 1) / (time.perf_counter() - started),
        replays=replays,
        course=np.array(course, dtype=float).T,
    )


def _extremes(ages: list[int], slot: int) -> list[tuple[int, int]]:
    """Enough points of a stretch to draw it."""
    places = {0, ages.index(max(ages)), ages.index(min(ages)), len(ages) - 1}
    return [(slot + place + 1, ages[place]) for place in sorted(places)]
