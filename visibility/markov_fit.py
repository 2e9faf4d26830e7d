"""A scenario fitted to passes, with an account of the data behind it."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.scenario_file import scenario_text
from aoecheck.support.display import Result, Section
from aoecheck.support.errors import InputError
from aoecheck.visibility.timeline import Passes
from aoecheck.visibility.transition_counts import independent_chains, joint_chain

_DEFAULTS = {"p_link": 0.3, "p_swap": 0.8, "cutoff": 5}
_FEW_VISITS = 30


@dataclass(frozen=True, repr=False, kw_only=True)
class Fit(Result):
    """`visible_fraction` and `visits` are keyed by pattern, in the order of `stations`. A pattern's
    row of the matrix rests on its visits, and has a relative error of about 1 / sqrt(visits)."""

    scenario: Scenario
    stations: tuple[str, ...]
    passes: dict[str, int]
    visible_fraction: dict[str, float]
    visits: dict[str, int]
    slots: int
    start: str
    end: str
    defaults: tuple[str, ...]  # the keys that nobody gave
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        stations = [
            [f"link {n}", name, f"{self.passes[name]:,} passes"]
            for n, name in enumerate(self.stations, 1)
        ]
        patterns = [
            [
                key,
                f"{100 * share:.4g}%",
                f"{self.visits[key]:,}",
                f"about {1 / math.sqrt(self.visits[key]):.0%}",
            ]
            for key, share in self.visible_fraction.items()
            if self.visits[key]
        ]
        return [
            Section(f"{self.slots:,} slots, from {self.start} to {self.end}", stations),
            Section(
                "Visibility",
                patterns,
                ("pattern", "share of slots", "visits", "error of its rates"),
            ),
        ]

    def _toml(self) -> str:
        remarks = dict.fromkeys(self.defaults, "a default, not fitted: set your own")
        fitted = (
            f"fitted to {self.slots} slots, with the links in the order {list(self.stations)!a}"
        )
        return scenario_text(
            self.scenario, remarks | {"visibility": fitted, "joint_visibility": fitted}
        )


def fit_scenario(
    passes: Passes,
    slot_seconds: Fraction,
    independent: bool,
    settings: Mapping[str, Any],
    warnings: list[str],
) -> Fit:
    if fixed := {"visibility", "joint_visibility", "slot_seconds"} & set(settings):
        raise InputError(
            f"`settings` {min(fixed)}: this comes from the data and `slot_seconds`. Leave it out."
        )
    runs = passes.runs(slot_seconds)
    sky = (
        {"visibility": independent_chains(runs)}
        if independent
        else {"joint_visibility": joint_chain(runs)}
    )
    scenario = Scenario.from_dict({**_DEFAULTS, **settings, **sky, "slot_seconds": slot_seconds})
    names = {p: "".join(map(str, p)) for p in itertools.product((0, 1), repeat=scenario.links)}
    slots: Counter[str] = Counter()
    for pattern, length in runs:
        slots[names[pattern]] += length
    visits, defaults = (
        Counter(names[pattern] for pattern, _ in runs),
        [k for k in _DEFAULTS if k not in settings],
    )
    together = visits["1" * scenario.links]
    if not together:
        warnings.append(
            "The stations are never all visible at once, so deliveries will be rare or impossible."
        )
    elif together < _FEW_VISITS:
        warnings.append(
            f"The data is thin: all stations are visible together only {together} time(s), so the "
            f"AoE is uncertain by roughly {1 / math.sqrt(together):.0%}. Observe for longer."
        )
    if defaults:
        listed = ", ".join(f"{key} = {_DEFAULTS[key]}" for key in defaults)
        warnings.append(f"Defaults were written for {listed}. Give your own with `settings`.")
    return Fit(
        scenario=scenario,
        stations=tuple(passes.stations),
        passes={name: len(spans) for name, spans in passes.stations.items()},
        visible_fraction={name: slots[name] / slots.total() for name in names.values()},
        visits={name: visits[name] for name in names.values()},
        slots=slots.total(),
        start=passes.time_text(passes.window[0]),
        end=passes.time_text(passes.window[1]),
        defaults=tuple(defaults),
        warnings=tuple(warnings),
    )
