"""The results of solving, evaluating and verifying."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal

from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.display import (
    NOT_IN_JSON,
    Result,
    Section,
    bounds_text,
    number_text,
    plain,
)
from aoecheck.verification.metrics import Metrics

Verdict = Literal["verified", "refuted", "inconclusive"]
_MOST_SHOWN_STATES = 12


@dataclass(frozen=True)
class Bounds:
    """A value, and proved bounds on it."""

    value: float
    lower: float
    upper: float

    def cells(self) -> list[str]:
        return [number_text(self.value), bounds_text(self.lower, self.upper)]


@dataclass(frozen=True)
class InitialState(Bounds):
    state: Mapping[str, int]


@dataclass(frozen=True)
class CapEffect:
    """`shift` is how far the cap lowers the value. Both are None if that could not be computed."""

    max_age: int
    time_at_cap: float | None
    uncapped: Bounds | None
    shift: float | None


@dataclass(frozen=True)
class BudgetUse:
    """`price` is the change in the objective per unit of `limit`. `nearest` is set when the
    budgets cannot be met, to the nearest limit that can."""

    limit: float
    use: float | None = None
    price: float | None = None
    nearest: float | None = None


@dataclass(frozen=True)
class MethodResult:
    """One method's own answer. `precision` is the absolute error that it allows itself, and
    `policy_value` is its policy as evaluated by us."""

    status: str
    seconds: float
    value: float | None = None
    values: tuple[float, ...] | None = None  # by initial state, if there are several
    precision: float | None = None
    agrees: bool | None = None
    policy_value: float | None = None
    detail: str = ""
    history: tuple[float, ...] = field(default=(), repr=False, metadata=NOT_IN_JSON)
    occupation: Any = field(default=None, repr=False, compare=False, metadata=NOT_IN_JSON)
    dual: Any = field(default=None, repr=False, compare=False, metadata=NOT_IN_JSON)


@dataclass(frozen=True)
class Check:
    """`passed` is None for a check that could not be run."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True, repr=False, kw_only=True)
class Solution(Result):
    """The optimum with proved bounds. `value` is None if initial states differ, or if the budgets
    cannot be met. `problems` says why the verdict is not `verified`."""

    verdict: Verdict
    value: float | None
    lower: float
    upper: float
    states: int
    objective: str  # "aoe", "rate", or a model's query
    tolerance: float
    exact: Fraction | None = None
    infinite: bool = False
    reason: str | None = None  # why it is infinite
    value_seconds: float | None = None
    initial_states: tuple[InitialState, ...] = ()
    metrics: Metrics | None = None
    cap: CapEffect | None = None
    feasible: bool | None = True
    stationary: bool = True  # False if `policy` does not achieve the optimum by itself
    budgets: Mapping[str, BudgetUse] = field(default_factory=dict)
    prices: Mapping[str, float] = field(default_factory=dict)
    methods: Mapping[str, MethodResult] = field(default_factory=dict)
    scenario: Scenario | None = None
    scope: str | None = None  # what exactly the proof is about, for a model
    problems: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    policy: PolicyTable | MdpPolicy | None = field(
        default=None, compare=False, metadata=NOT_IN_JSON
    )
    _certificate: Callable[[], str] | None = field(default=None, compare=False)

    def _headline(self) -> Section:
        rows = [["value", self._value_text()]] if self.feasible else []
        if self.feasible and not self.infinite:
            rows.append(["proved bounds", bounds_text(self.lower, self.upper)])
        rows += [[name, text] for name, text in self._notes().items() if text]
        titles = {"aoe": "Least average AoE, in slots", "rate": "Most deliveries per slot"}
        return Section(titles.get(self.objective, self.objective), rows)

    def _value_text(self) -> str:
        if self.value is None:
            return "differs by initial state"
        seconds = self.value_seconds
        in_seconds = f"  ({seconds:.7g} s)" if seconds is not None and seconds < math.inf else ""
        return number_text(self.value) + in_seconds

    def _notes(self) -> dict[str, str | None]:
        notes = {"exactly": plain(self.exact), "because": self.reason}
        if self.cap and self.cap.uncapped:
            uncapped = number_text(self.cap.uncapped.value, 7)
            notes["with no cap"] = (
                f"{uncapped}; the cap of {self.cap.max_age} hides {number_text(self.cap.shift, 3)}"
            )
        return notes | {"states": f"{self.states:,}", "the proof": self.scope}

    def _details(self) -> list[Section]:
        sections = []
        if len(self.initial_states) > 1:
            shown = self.initial_states[:_MOST_SHOWN_STATES]
            title = f"Initial states ({len(shown)} of {len(self.initial_states):,})"
            rows = [[valuation_text(start.state), *start.cells()] for start in shown]
            sections.append(Section(title, rows, ("state", "value", "proved bounds")))
        if self.methods:
            header = ("method", "status", "value", "its policy", "seconds", "")
            sections.append(
                Section("Methods", [_method_row(*m) for m in self.methods.items()], header)
            )
        if self.budgets:
            rows = [
                [name, *(number_text(v, 7) for v in (b.limit, b.use, b.price, b.nearest))]
                for name, b in self.budgets.items()
            ]
            sections.append(
                Section("Budgets", rows, ("budget", "limit", "use", "price", "nearest"))
            )
        if self.metrics:
            sections.append(Section("Under this policy (estimates)", self.metrics.rows()))
        return sections

    def _sections(self) -> list[Section]:
        verdict = Section(f"Verdict: {self.verdict}", [[problem] for problem in self.problems])
        return [self._headline(), *self._details(), verdict]


def _method_row(name: str, result: MethodResult) -> list[str]:
    remark = {True: "agrees", False: "DISAGREES", None: ""}[result.agrees]
    numbers = (number_text(result.value), number_text(result.policy_value))
    notes = "; ".join(filter(None, (remark, result.detail)))
    return [name, result.status, *numbers, f"{result.seconds:.2f}", notes]


@dataclass(frozen=True, repr=False, kw_only=True)
class Evaluation(Solution):
    """One policy's average AoE with proved bounds. `gap` is how far it is above the optimum."""

    policy_name: str
    optimal: Bounds
    gap: float | None
    relative_gap: float | None

    def _headline(self) -> Section:
        above = (
            "" if self.relative_gap is None else f"; this policy is {self.relative_gap:.3%} above"
        )
        optimum = ["optimum", number_text(self.optimal.value) + above]
        title = f"Average AoE of {self.policy_name}, in slots"
        return Section(title, [*super()._headline().rows, optimum])


@dataclass(frozen=True, repr=False, kw_only=True)
class Verification(Solution):
    """A solution, with the independent methods and checks set beside it."""

    structure: Result
    checks: tuple[Check, ...]
    baselines: Mapping[str, Bounds] = field(default_factory=dict)
    simulation: Result | None = None

    def _details(self) -> list[Section]:
        marks = {True: "passed", False: "FAILED", None: "not run"}
        rows = [[check.name, marks[check.passed], check.detail] for check in self.checks]
        sections = [*super()._details(), Section("Checks", rows), *self.structure._sections()]
        if self.baselines:
            rows = [[name, *b.cells(), self._excess(b.value)] for name, b in self.baselines.items()]
            header = ("policy", "average AoE", "proved bounds", "above optimum")
            sections.append(Section("Baselines", rows, header))
        return sections + (self.simulation._sections() if self.simulation else [])

    def _excess(self, value: float) -> str:
        comparable = self.objective == "aoe" and not self.budgets and value < math.inf
        return f"{max(value / self.value - 1, 0):.2%}" if comparable and self.value else "-"
