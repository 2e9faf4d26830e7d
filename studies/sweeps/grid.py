"""The keys that a sweep can vary, and what each of its points asks."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from aoecheck.models.budgets import BUDGETS, Budget, make_budgets
from aoecheck.models.objectives import AOE, Objective
from aoecheck.models.repeater.scenario import KEYS, WORDS, Scenario
from aoecheck.studies.sweeps.ranges import (
    Values,
    distinct,
    listed,
    parse_values,
    plain_value,
    require_few_enough,
)
from aoecheck.support.decimals import whole_number
from aoecheck.support.errors import InputError, excerpt, suggestion

Point = dict[str, Any]  # each varied key's value
_WHOLE = ("cutoff", "max_age", "tau")
# The keys with a value for each link or repeater, and which of the two.
_OWNERS = {"p_link": "link", "p_swap": "repeater", "visibility": "link", "link_fidelity": "link"}
_KEY = re.compile(r"(?P<name>\w+)(\[(?P<index>-?\d{1,9})\]|:(?P<age>\d{1,9}))?")


@dataclass(frozen=True)
class Key:
    """Such as `cutoff`, `p_link[1]`, `tau`, `max_attempts` or `max_violation:20`."""

    name: str
    index: int | None = None  # of a link or a repeater, from 1
    age: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Key":
        found = _KEY.fullmatch(str(text).replace(" ", "").replace("-", "_"))
        names = (*KEYS, "tau", *BUDGETS)
        if found is None or found["name"] not in names:
            hint = suggestion(found["name"] if found else str(text), names)
            raise InputError(f"`vary`: unknown key {excerpt(text)}. {hint}")
        name = found["name"]
        if found["index"] and name not in _OWNERS:
            raise InputError(f"`vary`: {name} is the same for every link. Leave out the brackets.")
        if found["age"] and name != "max_violation":
            raise InputError(f"`vary`: only max_violation takes an age. Write {name}=VALUES.")
        index = int(found["index"]) if found["index"] else None
        return cls(name, index, int(found["age"]) if found["age"] else None)

    def __str__(self) -> str:
        if self.index is not None:
            return f"{self.name}[{self.index}]"
        return self.name if self.age is None else f"{self.name}:{self.age}"

    def limit(self, value: Any) -> Any:
        """For a budget: as its keyword takes it."""
        return value if self.age is None else [self.age, value]

    def read(self, given: Any, place: str) -> Values:
        if self.name in WORDS or self.name == "schedule":
            return Values(distinct(str(item).strip("\"'") for item in listed(given, place)))
        if self.name == "max_violation" and self.age is None:
            return Values(distinct(_age_and_share(item, place) for item in listed(given, place)))
        return parse_values(given, place, whole=self.name in _WHOLE)


def _age_and_share(item: Any, place: str) -> list[Any]:
    pair = plain_value(item.split(":") if ":" in str(item) else item, place)
    if not isinstance(pair, list) or len(pair) != 2:
        raise InputError(f"{place}: name the age in the key, as in max_violation:20=0.1:0.5:0.1.")
    return pair


@dataclass(frozen=True)
class Question:
    """What is solved at one point."""

    scenario: Scenario
    tau: int
    tolerance: float
    objective: Objective = AOE
    limits: Mapping[str, Any] = field(default_factory=dict)  # by budget, as users write them

    def at(self, point: Point) -> "Question":
        values = {Key.parse(text): value for text, value in point.items()}
        limits = dict(self.limits)
        for key, value in values.items():
            if key.name in BUDGETS and value is not None:
                limits[key.name] = key.limit(value)
        return replace(
            self,
            scenario=_changed(self.scenario, values),
            tau=whole_number(point.get("tau", self.tau), "tau", 0),
            limits=limits,
        )


def _changed(scenario: Scenario, values: Mapping[Key, Any]) -> Scenario:
    """Keys for every link come first, so that one link's own value holds."""
    changes = {
        key.name: value for key, value in values.items() if key.name in KEYS and not key.index
    }
    if not isinstance(changes.get("visibility"), list | None):
        # Alone, one number would mean a chain of two links.
        changes["visibility"] = [changes["visibility"] for _ in range(scenario.links)]
    scenario = scenario.replace(**changes)
    for key, value in values.items():
        if key.index:
            _require_owner(key, scenario)
            entries = list(getattr(scenario, key.name))
            entries[key.index - 1] = value
            scenario = scenario.replace(**{key.name: entries})
    return scenario


def _require_owner(key: Key, scenario: Scenario) -> None:
    entries = getattr(scenario, key.name)
    if entries is None:
        raise InputError(
            f"`vary` {key}: this scenario's links have no {key.name} of their own. "
            f"Vary {key.name} as a whole."
        )
    if not 1 <= (key.index or 0) <= len(entries):
        raise InputError(
            f"`vary` {key}: there is no such {_OWNERS[key.name]}. They count from 1 to "
            f"{len(entries)}."
        )


@dataclass(frozen=True)
class Grid:
    values: Mapping[str, list[Any]]  # by key
    warnings: tuple[str, ...] = ()

    def points(self) -> list[Point]:
        combinations = itertools.product(*self.values.values())
        return [dict(zip(self.values, chosen, strict=True)) for chosen in combinations]

    def kinds_of_budget(self) -> list[Budget]:
        """One of each that is varied, with a limit of no account."""
        keys = [key for key in map(Key.parse, self.values) if key.name in BUDGETS]
        limits = {key.name: key.limit(0) for key in keys}
        if "max_violation" in self.values:
            limits["max_violation"] = [min(age for age, _ in self.values["max_violation"]), 0]
        return make_budgets(**limits)


def parse_grid(vary: Mapping[str, Any], base: Question) -> Grid:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("nothing to vary. Add one such as p_link=0.1:1:0.1 to `vary`.")
    keys = [Key.parse(text) for text in vary]
    _require_once_each(keys, base)
    sky_varies = Key("visibility") in keys
    for key in keys:
        if key.index is not None and (key.index < 1 or not sky_varies):
            _require_owner(key, base.scenario)
    read = {
        str(key): key.read(given, f"`vary` {key}")
        for key, given in zip(keys, vary.values(), strict=True)
    }
    require_few_enough(math.prod(len(values.items) for values in read.values()))
    return Grid(
        {key: values.items for key, values in read.items()},
        tuple(values.warning for values in read.values() if values.warning),
    )


def _require_once_each(keys: list[Key], base: Question) -> None:
    seen = set()
    for key in keys:
        if (key.name, key.index) in seen:
            raise InputError(f"`vary`: {key.name} is given twice. Keep one.")
        if key.name in base.limits:
            raise InputError(f"`{key.name}` is both fixed and in `vary`. Keep one.")
        seen.add((key.name, key.index))
