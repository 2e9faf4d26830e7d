"""Other formats, written by Storm. Runs in the child process."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import stormpy

from aoecheck.models.support.errors import InputError
from aoecheck.solvers.storm.building import Built
from aoecheck.solvers.storm.source import ModelFile


def convert_job(source: ModelFile, kind: str, properties: Sequence[str]) -> Iterator[bytes]:
    path, built = Path(f"converted.{kind}"), Built(source, properties, exact=False)
    if kind == "jani":
        if source.format != "prism":
            raise InputError("only a scenario or a PRISM model can be written as JANI.")
        # The built description has its constants filled in; the parsed one keeps their names.
        program = built.description if source.constants else built.parsed.substitute_formulas()
        model, translated = program.to_jani(built.properties)
        stormpy.io.export_jani_to_file(path, model, translated)
    elif kind == "drn":
        built.restore_deadlock_rewards()
        options = stormpy.io.DirectEncodingExporterOptions()
        options.output_precision = 17
        stormpy.io.export_to_drn(built.model, path, options=options)
    else:
        built.restore_deadlock_rewards()
        stormpy.io.export_to_umb(built.model, path)
    yield path.read_bytes()
