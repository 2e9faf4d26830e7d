"""The optimum against one budget."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from aoecheck.models.budgets import Budget, budgets_from_record, require_for_scenario
from aoecheck.models.objectives import ATTEMPTS, FIDELITY, KEY_RATE, RATE, Objective
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.studies.data_frames import data_frame
from aoecheck.support.display import Pictured, Section, number_text
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.progress import listening, progress
from aoecheck.verification.baseline_values import baseline_proofs, baseline_title
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.prover import RepeaterProver
from aoecheck.verification.results import Solution
from aoecheck.verification.solve import solve_with

if TYPE_CHECKING:
    from pandas import DataFrame

_LABELS = {
    "max_attempts": "Link requests per slot, at most",
    "min_rate": "Deliveries per slot, at least",
    "min_key_rate": "Secret bits per slot, at least",
    "min_fidelity": "Mean fidelity at delivery, at least",
    "max_violation": "Share of slots with an AoE above {age}, at most",
}
_INSET = 1e-3  # of the range: at the very tightest limit the price has no bound
_ALIKE_CHARACTERS = 20  # Warnings that start alike differ only in their numbers.


@dataclass(frozen=True)
class FrontierPoint:
    """A row. All but `limit` and `status` are None where the limit cannot be met."""

    limit: float
    optimal: float | None
    lower: float | None
    upper: float | None
    use: float | None
    price: float | None
    status: str


COLUMNS = tuple(column.name for column in fields(FrontierPoint))


@dataclass(frozen=True, repr=False, kw_only=True)
class Frontier(Pictured):
    """The optimum at each limit of one budget.

    Attributes:
        budget: the budget's name.
        label: its meaning, in words.
        rows: a dict for each limit: `limit`, `optimal`, its proved `lower` and `upper` bounds, the
            `use` of the budget, its `price` (the optimum's change per unit of limit) and `status`.
        baselines: by name, each one's `value`, its `use` of the budget, its `tau` and, for
            `wur-best`, the `search` that found it.
        objective: what was optimised.
        unit: that of the optimum and the baselines' values.
    """

    budget: str
    label: str
    rows: tuple[dict[str, Any], ...]
    baselines: dict[str, dict[str, Any]]
    objective: str = "aoe"
    unit: str = "slots"
    warnings: tuple[str, ...] = ()
    _scenario: Scenario = field(compare=False)
    _objective: Objective = field(compare=False)
    _limited: Objective = field(compare=False)

    def to_pandas(self) -> "DataFrame":
        """The rows as a pandas DataFrame. Only this call needs pandas."""
        return data_frame(self.rows)

    def _pictures(self) -> Mapping[str, str]:
        return {"frontier": "frontier_plot:frontier_picture"}

    def _sections(self) -> list[Section]:
        rows = []
        for row in self.rows:
            numbers = (row["limit"], row["optimal"], row["use"], row["price"])
            rows.append([*(number_text(number, 7) for number in numbers), row["status"]])
        marks = []
        for name, mark in self.baselines.items():
            numbers_text = [number_text(mark["value"], 7), number_text(mark["use"], 7)]
            marks.append([baseline_title(name, mark["tau"]), *numbers_text, mark["search"] or ""])
        quantity = self._objective.label
        return [
            Section(self.label, rows, ("limit", f"optimal {quantity}", "use", "price", "status")),
            Section("Baselines", marks, ("policy", quantity, "use", "")),
        ]


def parse_budget(text: str, limit: Any = 0) -> Budget:
    name, _, age = str(text).replace("-", "_").lstrip("_").partition(":")
    if name not in _LABELS or bool(age) != (name == "max_violation"):
        raise InputError(
            f"`budget` {excerpt(text)}: choose max-attempts, min-rate, min-key-rate, min-fidelity "
            "or max-violation:AGE."
        )
    return budgets_from_record({name: (age, limit) if age else limit})[0]


def trace_frontier(
    prover: RepeaterProver, objective: Objective, name: str, limits: Sequence[Any] | int, tau: int
) -> Frontier:
    """`limits` lists them, or says how many to choose."""
    kind = parse_budget(name)
    require_for_scenario([kind], prover.scenario)
    if kind.objective == objective:
        raise InputError(f"`budget` and `objective` are both the {objective.label}. Change one.")
    given = [] if isinstance(limits, int) else [parse_budget(name, limit) for limit in limits]
    free, free_proof = solve_with(prover, objective)
    if free.infinite:
        raise InputError(
            f"the {objective.label} is infinite at any budget: {free.reason}. Change the scenario."
        )
    warnings = list(free.warnings)
    budgets = given
    if isinstance(limits, int):
        budgets = _spread(prover, name, _use(prover, kind, free_proof) or 0.0, limits)
        if len(budgets) == 1:
            warnings.append("There is no trade-off: the optimum meets every limit that can be met.")
    solutions = []
    for done, budget in enumerate(budgets):
        progress("Tracing the frontier", done, len(budgets))
        with listening(None):
            solution, _ = solve_with(prover, objective, [budget])
        solutions.append((_point(solution, budget), solution.warnings))
    baselines = {}
    for baseline, value, proof in baseline_proofs(prover, objective, tau):
        use = _use(prover, kind, proof)
        baselines[baseline] = {
            "value": value.value,
            "use": use,
            "tau": value.tau,
            "search": value.search,
        }
    return Frontier(
        budget=kind.name,
        label=_LABELS[kind.name].format(age=kind.objective.steady_aoe - 1),
        rows=tuple(asdict(point) for point, _ in solutions),
        baselines=baselines,
        objective=objective.name,
        unit=objective.unit,
        warnings=_one_of_each(warnings, solutions),
        _scenario=prover.scenario,
        _objective=objective,
        _limited=kind.objective,
    )


def _point(solution: Solution, budget: Budget) -> FrontierPoint:
    spent = solution.budgets.get(budget.name)
    limit = float(budget.limit)
    if not solution.feasible:
        status = "inconclusive" if solution.feasible is None else "infeasible"
        return FrontierPoint(limit, None, None, None, None, None, status)
    return FrontierPoint(
        limit=limit,
        optimal=solution.value,
        lower=solution.lower,
        upper=solution.upper,
        use=spent.use if spent else None,
        price=spent.price if spent else None,
        status=solution.verdict,
    )


def _one_of_each(
    general: Sequence[str], by_point: Sequence[tuple[FrontierPoint, Sequence[str]]]
) -> tuple[str, ...]:
    kept = {warning[:_ALIKE_CHARACTERS]: warning for warning in general}
    for point, warnings in by_point:
        for warning in warnings:
            kept.setdefault(warning[:_ALIKE_CHARACTERS], f"At {point.limit:g}: {warning}")
    return tuple(kept.values())


def _use(prover: RepeaterProver, budget: Budget, proof: Proof) -> float | None:
    """How much of the budget the proof's policy uses."""
    if budget.objective.needs_aoe:
        return prover.value_of(proof.policy, budget.objective).bounds.value
    metrics = None if proof.infinite else prover.metrics(proof)
    if metrics is None:
        return None
    uses = {
        ATTEMPTS.name: metrics.attempts,
        RATE.name: metrics.deliveries,
        KEY_RATE.name: metrics.key_rate,
        FIDELITY.name: metrics.mean_fidelity,
    }
    return uses[budget.objective.name]


def _spread(prover: RepeaterProver, name: str, loose: float, points: int) -> list[Budget]:
    """From just inside the tightest limit that can be met to `loose`, which costs nothing."""
    kind = parse_budget(name)
    tight = _tightest(prover, name)
    if kind.sense * (loose - tight) <= prover.tolerance * loose:
        return [parse_budget(name, f"{loose * (1 + kind.sense * prover.tolerance):.8g}")]
    # With no attempts nothing is delivered, so that end is left a whole step away.
    inset = 1 / points if kind.objective == ATTEMPTS else _INSET
    limits = tight + (loose - tight) * np.linspace(inset, 1, points)
    texts = {f"{max(limit, 0):.8g}" for limit in limits}
    return [parse_budget(name, text) for text in sorted(texts, key=float)]


def _tightest(prover: RepeaterProver, name: str) -> float:
    """Asking for the impossible gives the nearest limit. The rate is the cheapest to ask under."""
    kind = parse_budget(name)
    if kind.objective == ATTEMPTS and prover.scenario.requests == "chosen":
        return 0.0
    extreme = parse_budget(name, 1 if kind.objective.maximise else 0)
    nearest = prover.optimum(RATE, [extreme]).nearest or {}
    return nearest.get(kind.name, float(extreme.limit))
