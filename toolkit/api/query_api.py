"""`query`."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from aoecheck import defaults
from aoecheck.api.export_api import scenario_export
from aoecheck.api.inputs import Constants, Source, checked_timeout, resolve
from aoecheck.models.languages.expressions import Expression, nodes
from aoecheck.models.languages.file_objective import (
    long_run_of,
    model_of_measure,
    without_their_constants,
)
from aoecheck.models.languages.locations import Text
from aoecheck.models.languages.measures import Measure
from aoecheck.models.languages.model_file import ModelFile, from_text
from aoecheck.models.languages.prism.property_scope import PropertyScope
from aoecheck.models.languages.prism.statements import Statement, split_statements
from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.solvers.storm.adapter import Opened, open_model
from aoecheck.solvers.storm.exchange import Plain
from aoecheck.solvers.storm.foreign_property import foreign_value
from aoecheck.solvers.storm.property_values import PropertyValue, property_values
from aoecheck.support.display import Result, Section, bounds_text, number_text
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, read_text
from aoecheck.support.limits import memory_limit
from aoecheck.verification.proofs.proof import common_value
from aoecheck.verification.solve import prover_for, solve_with

Properties = PathLike | Iterable["Properties"]
_PROPERTY_FILES = (".props", ".pctl", ".prop", ".csl")
_MAX_MEGABYTES = 1
_MOST_SHOWN = 20


@dataclass(frozen=True)
class PropertyResult:
    """The answer to one property.

    Attributes:
        property: as it was written.
        value: at the initial state; None if several initial states disagree.
        lower: a proved lower bound. Only a plain long-run average has one.
        upper: a proved upper bound.
        values: by state, for several initial states or for a filter that prints.
    """

    property: str
    value: Plain | None
    lower: float | None = None
    upper: float | None = None
    values: dict[str, Plain] | None = None

    def _rows(self) -> list[list[str]]:
        bounds = "not proved"
        if self.lower is not None and self.upper is not None:
            bounds = bounds_text(self.lower, self.upper)
        rows = [[self.property, _text(self.value), bounds]]
        listed = list((self.values or {}).items())
        rows += [[f"  from {state}", _text(value), ""] for state, value in listed[:_MOST_SHOWN]]
        if len(listed) > _MOST_SHOWN:
            rows.append([f"  and {len(listed) - _MOST_SHOWN:,} more, in the JSON", "", ""])
        return rows


@dataclass(frozen=True, repr=False, kw_only=True)
class QueryResults(Result):
    """The answers to `query`.

    Attributes:
        results: one for each property, in order.
        rests_on: whose reading of the model the values are for.
        warnings: what a reader of the values should know.
    """

    results: tuple[PropertyResult, ...]
    rests_on: str = ""
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        rows = [row for result in self.results for row in result._rows()]
        title = f"Results (for {self.rests_on})"
        return [Section(title, rows, ("property", "value", "proved bounds"))]


def _text(value: Plain | None) -> str:
    return number_text(value) if value is None or isinstance(value, float) else str(value).lower()


def query(
    source: Source,
    *properties: Properties,
    constants: Constants = None,
    timeout: float | None = None,
    max_memory: float | None = None,
) -> QueryResults:
    """Check properties in the language of PRISM or Storm.

    A plain long-run average comes with proved bounds. Any other value is Storm's word.

    Args:
        source: a scenario, a model file, or the path of either.
        *properties: each as text, as the path of a `.props` file, or as the name of a property
            stored in a JANI file.
        constants: the values of the undefined constants of the model and of the properties.
        timeout: in seconds, for building the model and for each run of Storm.
        max_memory: in GB; by default half of what is available.
    """
    lists = [split_statements(text) for text in _texts(properties)]
    statements = [statement for listed in lists for statement in listed]
    if all(statement.is_definition for statement in statements):
        raise InputError("no property given. Add one such as 'Pmax=? [F<=10 \"below_cap\"]'.")
    seconds = checked_timeout(timeout, defaults.TIMEOUT)
    subject = resolve(source)
    warnings: list[str] = []
    with memory_limit(max_memory):
        if isinstance(subject, Scenario):
            text, warnings = scenario_export(subject, built=True)
            subject = from_text(text, "the scenario's PRISM model")
        if not isinstance(subject, ModelFile):
            raise InputError("`query` takes a scenario or a model file. For arrays, use `solve`.")
        subject = subject.with_constants(constants)
        file = without_their_constants(subject, statements)
        opened = open_model(file, seconds)
        results = _answers(file, subject.given, opened, lists, seconds, warnings)
    warnings += [*opened.space.warnings(), *opened.warnings()]
    return QueryResults(
        results=tuple(results),
        rests_on=str(opened.space.origin),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _texts(properties: Iterable[Properties]) -> Iterator[Text]:
    for item in properties:
        if not isinstance(item, str | os.PathLike):
            yield from _texts(item)
        elif os.fspath(item).lower().endswith(_PROPERTY_FILES) or isinstance(item, Path):
            yield Text(os.fspath(item), read_text(item, _MAX_MEGABYTES))
        else:
            yield Text("the property", os.fspath(item))


def _answers(
    file: ModelFile,
    given: Mapping[str, str],
    opened: Opened,
    lists: list[list[Statement]],
    seconds: float,
    warnings: list[str],
) -> list[PropertyResult]:
    """In the order asked. What they warn of is added to `warnings`."""
    space = opened.space
    results: dict[int, PropertyResult] = {}
    read: dict[int, Expression] = {}
    wordings: list[str] = []
    for statements in lists:
        scope = PropertyScope(space.names, space.context, given)
        for place, statement in enumerate(statements):
            number = len(wordings)
            wordings.append(statement.wording)
            try:
                if (expression := scope.statement(statement)) is not None:
                    read[number] = expression
            except InputError as error:
                found = foreign_value(file, opened, statement, statements[:place], error, seconds)
                results[number] = _unproved(statement.wording, found)
                warnings.append(f"Only Storm reads {statement.wording}, so it is Storm's reading.")

    averages = {number: long_run_of(expression, space) for number, expression in read.items()}
    others = [number for number, average in averages.items() if average is None]
    values = property_values(file, space, [read[number] for number in others], seconds)
    for number, value in zip(others, values, strict=True):
        results[number] = _unproved(wordings[number], value)
    for number, average in averages.items():
        if average is not None:
            model = model_of_measure(space, file, average, wordings[number])
            results[number] = _proved(model, warnings)
    rewards = (node.reward for node in nodes(*read.values()) if isinstance(node, Measure))
    warnings += [reward.note for reward in rewards if reward and reward.note]
    return [results[number] for number in sorted(results)]


def _unproved(wording: str, found: PropertyValue) -> PropertyResult:
    values = list(found.by_start.values())
    value = values[0] if values.count(values[0]) == len(values) else None
    numbers = [number for number in values if isinstance(number, float)]
    if value is None and len(numbers) == len(values):
        value = common_value(numbers, defaults.TOLERANCE)
    by_start = found.by_start if len(values) > 1 else None
    return PropertyResult(wording, value, values=found.printed or by_start)


def _proved(model: GeneralModel, warnings: list[str]) -> PropertyResult:
    """Storm hangs on some long-run averages and gets others wrong, so these go to our prover."""
    solution, _ = solve_with(prover_for(model, defaults.TOLERANCE))
    warnings += solution.problems
    starts = solution.initial_states
    by_start: dict[str, Plain] = {valuation_text(start.state): start.value for start in starts}
    values = by_start if len(starts) > 1 else None
    return PropertyResult(model.query, solution.value, solution.lower, solution.upper, values)
