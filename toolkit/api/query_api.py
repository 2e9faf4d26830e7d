"""`query` and `structure`."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aoecheck import defaults
from aoecheck.api.export_api import scenario_export
from aoecheck.api.inputs import Constants, Source, build, checked_timeout, require_outputs, resolve
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.policy_file import write_policy
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.storm.adapter import check_properties, load_model
from aoecheck.solvers.storm.properties import is_long_run, split_properties
from aoecheck.solvers.storm.source import ModelFile, from_text
from aoecheck.support.display import Result, Section, bounds_text, number_text
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, read_text
from aoecheck.support.limits import memory_limit
from aoecheck.verification.proofs.proof import common_value
from aoecheck.verification.proofs.scenario_prover import ScenarioProver
from aoecheck.verification.solve import prover_for, solve_with
from aoecheck.verification.structure import Structure, analyse

_PROPERTY_FILES = (".props", ".pctl", ".prop", ".csl")
_MAX_MEGABYTES = 1
_MOST_SHOWN = 8


@dataclass(frozen=True)
class PropertyResult:
    """A long-run average has proved bounds. Any other value is Storm's word, and has none.
    With several initial states, `values` has each, and `value` is set if they agree."""

    property: str
    value: Any
    lower: float | None = None
    upper: float | None = None
    values: dict[str, Any] | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class QueryResults(Result):
    results: tuple[PropertyResult, ...]
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        rows = []
        for result in self.results:
            proved = result.lower is not None and result.upper is not None
            bounds = bounds_text(result.lower or 0, result.upper or 0) if proved else "not proved"
            rows.append([result.property, _text(result.value), bounds])
            if result.value is None:
                listed = list((result.values or {}).items())[:_MOST_SHOWN]
                rows += [[f"  from {state}", _text(value), ""] for state, value in listed]
        return [Section("Results", rows, ("property", "value", "proved bounds"))]


def _text(value: Any) -> str:
    return number_text(value) if value is None or isinstance(value, float) else str(value).lower()


def query(
    source: Source,
    *properties: PathLike | Iterable[PathLike],
    constants: Constants = None,
    timeout: float | None = None,
    max_memory: float | None = None,
) -> QueryResults:
    """Check Storm or PRISM properties, each given as text or in a `.props` file."""
    texts, seconds = _property_texts(properties), checked_timeout(timeout, defaults.TIMEOUT)
    subject, warnings = resolve(source, constants=constants), list[str]()
    with memory_limit(max_memory):
        if isinstance(subject, Scenario):
            estimate(subject).require_flat(least_top(subject))
            text, warnings = scenario_export(subject)
            subject = from_text(text, "the scenario's PRISM model")
        if not isinstance(subject, ModelFile):
            raise InputError("`query` takes a scenario or a model file. For arrays, use `solve`.")
        results = {}
        if others := [text for text in texts if not is_long_run(text)]:
            found, more = check_properties(subject, others, seconds)
            results = {
                text: _unproved(text, by_state)
                for text, by_state in zip(others, found, strict=True)
            }
            warnings += more
        for text in filter(is_long_run, texts):
            results[text], more = _proved(subject, text, seconds)
            warnings += more
    return QueryResults(
        results=tuple(results[t] for t in texts), warnings=tuple(dict.fromkeys(warnings))
    )


def _property_texts(properties: Iterable[Any]) -> list[str]:
    texts = []
    for item in properties:
        if not isinstance(item, str | os.PathLike):
            texts += _property_texts(item)
        elif os.fspath(item).lower().endswith(_PROPERTY_FILES) or isinstance(item, Path):
            texts += split_properties(read_text(item, _MAX_MEGABYTES))
        else:
            texts += split_properties(os.fspath(item))
    if not texts:
        raise InputError("no property given. Add one such as 'Pmax=? [F<=10 \"below_cap\"]'.")
    return texts


def _unproved(text: str, by_state: dict[str, Any]) -> PropertyResult:
    values = list(by_state.values())
    value = values[0] if values.count(values[0]) == len(values) else None
    if isinstance(values[0], float):
        value = common_value(values, defaults.TOLERANCE)
    return PropertyResult(text, value, values=by_state if len(values) > 1 else None)


def _proved(source: ModelFile, text: str, seconds: float) -> tuple[PropertyResult, list[str]]:
    """Storm hangs on some long-run averages and gets others wrong, so these go to our prover."""
    model = load_model(source, text, seconds)
    solution, _ = solve_with(prover_for(model, defaults.TOLERANCE))
    by_state = {valuation_text(start.state): start.value for start in solution.initial_states}
    values = by_state if len(by_state) > 1 else None
    result = PropertyResult(text, solution.value, solution.lower, solution.upper, values)
    return result, [*solution.warnings, *solution.problems]


def structure(
    source: Source,
    *,
    query: str | None = None,
    constants: Constants = None,
    policy_out: PathLike | None = None,
    timeout: float | None = None,
    max_memory: float | None = None,
) -> Structure:
    """Whether the MDP is unichain, its end components and its period. `policy_out` gets the
    policy that refutes it, if one does. For a model, `query` adds the optimum's period."""
    require_outputs(policy_out, inputs=(source,))
    subject = resolve(source, query, constants)
    with memory_limit(max_memory):
        if isinstance(subject, Scenario):
            result = _scenario_structure(subject)
        else:
            model = build(subject, query, checked_timeout(timeout, defaults.TIMEOUT), choose=False)
            parts, best = Components.of(model.mdp), None
            if model.reward is not None:
                best = prover_for(model, defaults.TOLERANCE).optimum().policy
            result = analyse(parts, best if isinstance(best, MdpPolicy) else None)
            result = replace(result, warnings=model.warnings)
        if policy_out and result.policy:
            write_policy(policy_out, result.policy)
        elif policy_out:
            warning = f"{policy_out} was not written: no policy with two classes was found."
            result = replace(result, warnings=(*result.warnings, warning))
    return result


def _scenario_structure(scenario: Scenario) -> Structure:
    estimate(scenario).require_flat(least_top(scenario))
    prover = ScenarioProver(scenario, defaults.TOLERANCE)
    best = prover.optimum()
    flat = flatten(prover.kernel, best.top)
    result = analyse(Components.of(flat.mdp), flat.strategy(best.policy))
    warning = f"With no cap, this is about the MDP whose AoE counter stops at {best.top}."
    return replace(
        result,
        policy=flat.policy(result.policy) if isinstance(result.policy, MdpPolicy) else None,
        warnings=(warning,) * (scenario.max_age is None),
    )
