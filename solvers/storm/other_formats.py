"""JANI, DRN and UMB, written by Storm. Runs in the child process."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import stormpy

from aoecheck.models.languages.model_file import ModelFile
from aoecheck.models.mdp.general import Earnings
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.storm import native
from aoecheck.solvers.storm.assembly import add_label, add_reward, assemble
from aoecheck.support.rationals import Array


def explicit_job(source: ModelFile, kind: str) -> Iterator[bytes]:
    """Storm's own build."""
    yield _explicit(native.build(source), kind)


def assembled_job(
    mdp: Mdp, labels: Mapping[str, Array], earnings: Mapping[str, Earnings], kind: str
) -> Iterator[bytes]:
    """Our build."""
    model = assemble(mdp, exact=False, with_actions=True)
    for name, holds in labels.items():
        add_label(model, name, holds)
    for name, earned in earnings.items():
        of_actions = earned.by_row + -earned.by_state[mdp.row_state]
        add_reward(model, name, of_actions.floats, earned.by_state.floats)
    yield _explicit(model, kind)


def _explicit(model: Any, kind: str) -> bytes:
    path = Path(f"converted.{kind}")
    if kind == "drn":
        options = stormpy.io.DirectEncodingExporterOptions()
        options.output_precision = 17
        stormpy.io.export_to_drn(model, path, options=options)
    else:
        stormpy.io.export_to_umb(model, path)
    return path.read_bytes()


def jani_job(source: ModelFile, properties: Sequence[str]) -> Iterator[bytes]:
    # Storm would call every property with no name "1".
    properties = [
        text if text.startswith(('"', "const")) else f'"property{number}": {text}'
        for number, text in enumerate(properties, 1)
    ]
    parsed = native.parse(source, properties)
    # JANI's rewards are variables. On a clash, rename the state's variable, not the reward.
    rewards = {reward.name for reward in parsed.as_written.reward_models}
    clashes = rewards & {variable.name for variable in parsed.as_written.variables}
    if clashes:
        name = re.compile(rf'(?<!["\w])({"|".join(clashes)})(?!["\w])')
        source = replace(source, content=name.sub(r"\1_state", source.text).encode())
        parsed = native.parse(source, [name.sub(r"\1_state", text) for text in properties])
    # The description has its constants filled in. As written, it keeps their names.
    program = parsed.description if source.given else parsed.as_written.substitute_formulas()
    path = Path("converted.jani")
    stormpy.io.export_jani_to_file(path, *program.to_jani(parsed.properties))
    yield path.read_bytes()
