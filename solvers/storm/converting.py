"""Other formats, written by Storm. Runs in the child process."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import stormpy

from aoecheck.solvers.storm.building import Built
from aoecheck.solvers.storm.source import ModelFile
from aoecheck.support.errors import InputError


def convert_job(source: ModelFile, kind: str, properties: Sequence[str]) -> Iterator[bytes]:
    path, built = Path(f"converted.{kind}"), Built(source, properties, exact=False)
    if kind == "jani":
        _write_jani(built, properties, path)
    elif kind == "drn":
        built.restore_deadlock_rewards()
        options = stormpy.io.DirectEncodingExporterOptions()
        options.output_precision = 17
        stormpy.io.export_to_drn(built.model, path, options=options)
    else:
        built.restore_deadlock_rewards()
        stormpy.io.export_to_umb(built.model, path)
    yield path.read_bytes()


def _write_jani(built: Built, properties: Sequence[str], path: Path) -> None:
    source = built.source
    if source.format != "prism":
        raise InputError("only a scenario or a PRISM model can be written as JANI.")
    # JANI's rewards are variables. On a clash, rename the state's variable, not the rewards.
    clashes = set(built.model.reward_models) & {v.name for v in built.parsed.variables}
    if clashes:
        name = re.compile(rf'(?<!["\w])({"|".join(clashes)})(?!["\w])')
        source = replace(source, content=name.sub(r"\1_state", source.content.decode()).encode())
        built = Built(source, [name.sub(r"\1_state", text) for text in properties], exact=False)
    # The built description has its constants filled in; the parsed one keeps their names.
    program = built.description if source.constants else built.parsed.substitute_formulas()
    stormpy.io.export_jani_to_file(path, *program.to_jani(built.properties))
