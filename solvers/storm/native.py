"""Storm's own parsing and building of a file. Runs in the child process."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import stormpy

from aoecheck.models.languages.model_file import ModelFile, unsupported_type
from aoecheck.support.errors import InputError, excerpt

# What Storm checks as it explores: ranges and sums; nothing; or nothing, but it marks the states
# that follow a value out of its range.
Checks = Literal["all", "none", "ranges"]


@dataclass(frozen=True)
class Parsed:
    as_written: Any  # a PRISM program or a JANI model
    description: Any  # the same with its constants set
    properties: list[Any]


def parse(source: ModelFile, properties: Sequence[str] = ()) -> Parsed:
    path = _saved(source)
    if source.format == "prism":
        # Simplifying would drop the variables that never change.
        written = stormpy.parse_prism_program(path, simplify=False)
    else:
        written = stormpy.parse_jani_model(path, property_filter=[])[0]
    formulas = [parse_property(text, written) for text in properties]
    description, formulas = stormpy.instantiate_constants(written, source.constants, formulas)
    return Parsed(written, description, formulas)


def parse_property(text: str, description: Any = None) -> Any:
    try:
        parsed = stormpy.parse_properties(text, description)
    except RuntimeError as error:
        raise InputError(f"Storm cannot read {excerpt(text, 100)}: {cause_of(error)}") from None
    if len(parsed) != 1:
        raise InputError(f"{excerpt(text, 100)} must be exactly one property.")
    return parsed[0]


def cause_of(error: RuntimeError) -> str:
    cause = re.sub(r"^\w+Exception: |,? here:.*", "", str(error), flags=re.DOTALL)
    return " ".join(cause.split())


def explore(parsed: Parsed, exact: bool = False, checks: Checks = "none") -> Any:
    # A second formula keeps Storm from cutting the model short at a single one's target.
    formulas = [*parsed.properties, *stormpy.parse_properties("true; true")]
    options = stormpy.BuilderOptions(formulas, build_full=True)
    options.set_build_choice_origins(False)
    options.set_exploration_checks(checks == "all")
    options.set_add_out_of_bounds_state(checks == "ranges")
    number = stormpy.Rational if exact else float
    return _supported(stormpy.build_model[number](parsed.description, options=options))


def build(source: ModelFile, exact: bool = False) -> Any:
    """Storm's sparse model of a file in any format, with none of its checks."""
    if source.format in ("prism", "jani"):
        return explore(parse(source), exact)
    if source.format == "umb":
        return _supported(stormpy.build_model_from_umb(_saved(source)))
    options = stormpy.io.DirectEncodingParserOptions()
    options.build_choice_labeling = True
    number = stormpy.Rational if exact else float
    return _supported(stormpy.build_model_from_drn[number](_saved(source), options=options))


def _saved(source: ModelFile) -> Path:
    path = Path(f"model.{source.format}")
    path.write_bytes(_tidy_drn(source.text) if source.format == "drn" else source.content)
    return path


def _tidy_drn(text: str) -> bytes:
    """Storm trips over blanks at the end of a line."""
    found = re.search(r"^[ \t]*@type:\s*(\S+)", text, re.MULTILINE)
    if not found:
        raise InputError("not a DRN file: it has no @type line. Check the path.")
    if found[1].lower() not in ("mdp", "dtmc"):
        raise InputError(unsupported_type(found[1]))
    return "".join(f"{line.rstrip()}\n" for line in text.strip().split("\n")).encode()


def _supported(model: Any) -> Any:
    if model.model_type.name not in ("MDP", "DTMC"):
        raise InputError(unsupported_type(model.model_type.name))
    if model.supports_parameters or model.supports_uncertainty:
        raise InputError("a model with parameters or intervals is not supported. Give numbers.")
    if not len(model.initial_states):
        raise InputError("the model has no initial state. Mark one with init.")
    return model
