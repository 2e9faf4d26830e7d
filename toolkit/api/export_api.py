"""`export`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aoecheck import defaults
from aoecheck.api.inputs import Constants, Source, build, checked_timeout, require_outputs, resolve
from aoecheck.api.policy_sources import PolicySource, resolve_policy
from aoecheck.exporters.prism import prism_model, prism_properties
from aoecheck.exporters.prism_policy import controller, tail_lines
from aoecheck.models.mdp.components import Components
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.storm.adapter import convert
from aoecheck.solvers.storm.properties import split_properties
from aoecheck.solvers.storm.source import FORMATS, ModelFile, from_text
from aoecheck.support.display import Result, Section
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, atomic_path, write_text
from aoecheck.support.limits import memory_limit
from aoecheck.support.rationals import Array
from aoecheck.verification.proofs.flat_proof import stuck_state, waits
from aoecheck.verification.proofs.scenario_prover import ScenarioProver

_KINDS = {**FORMATS, ".lp": "lp", ".mps": "mps"}


@dataclass(frozen=True, repr=False, kw_only=True)
class Export(Result):
    """`warnings` say how the file differs from the input, if it does."""

    format: str
    files: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        return [Section(f"Wrote {self.format.upper()}", [[name] for name in self.files])]


def export(
    source: Source,
    output: PathLike,
    *,
    policy: PolicySource | None = None,
    tau: int = defaults.TAU,
    query: str | None = None,
    constants: Constants = None,
    timeout: float | None = None,
    max_memory: float | None = None,
) -> Export:
    """Write the model, or the chain under `policy`, in the format of `output`'s suffix: PRISM
    (with its `.props`), JANI, DRN or UMB; or the linear program, as `.lp` or `.mps`."""
    if (kind := _KINDS.get(Path(output).suffix.lower())) is None:
        raise InputError(f"{output}: unknown format. End the name in one of {', '.join(_KINDS)}.")
    files = [Path(output), *[Path(output).with_suffix(".props")] * (kind == "prism")]
    require_outputs(*files, inputs=(source, policy))
    subject, seconds = resolve(source, query, constants), checked_timeout(timeout, defaults.TIMEOUT)
    if not isinstance(subject, Scenario) and (policy or kind == "prism"):
        raise InputError(
            "`policy` and PRISM output need a scenario. Write a model as .jani, .drn, .umb, .lp "
            "or .mps."
        )
    warnings: list[str] = []
    with memory_limit(max_memory):
        if kind in ("lp", "mps") and isinstance(subject, Scenario):
            warnings = _write_scenario_program(files[0], subject, policy, tau)
        elif kind in ("lp", "mps") and not isinstance(subject, Scenario):
            model = build(subject, query, seconds)
            _write_program(files[0], Components.of(model.mdp), model.cost.floats)
            warnings = [*model.warnings, *["The LP minimises the negated reward."] * model.maximise]
        elif isinstance(subject, Scenario):
            if kind in ("drn", "umb"):
                estimate(subject).require_flat(least_top(subject))
            text, warnings = scenario_export(subject, policy, tau)
            properties = prism_properties(is_chain=policy is not None)
            if kind == "prism":
                write_text(files[0], text)
                write_text(files[1], properties)
            else:
                _convert(
                    files[0],
                    from_text(text, "the export"),
                    kind,
                    split_properties(properties),
                    seconds,
                )
        elif isinstance(subject, ModelFile):
            _convert(files[0], subject, kind, [query] if query else [], seconds)
        else:
            raise InputError("arrays can only be written as a linear program. Use .lp or .mps.")
    return Export(format=kind, files=tuple(map(str, files)), warnings=tuple(warnings))


def _with_policy(
    scenario: Scenario, policy: PolicySource | None, tau: int
) -> tuple[ScenarioProver, PolicyTable | None, list[str]]:
    prover = ScenarioProver(scenario, defaults.TOLERANCE)
    if policy is None:
        return prover, None, []
    table, _, warnings = resolve_policy(policy, prover, tau)
    return prover, table, warnings


def scenario_export(
    scenario: Scenario, policy: PolicySource | None = None, tau: int = defaults.TAU
) -> tuple[str, list[str]]:
    """The PRISM text, and warnings."""
    if scenario.max_age and policy is None:
        return prism_model(scenario, scenario.max_age), []
    prover, table, warnings = _with_policy(scenario, policy, tau)
    top, notes, tail = scenario.max_age, [], []
    if top is None:
        proof = prover.value_of(table) if table else prover.optimum()
        top, witness = proof.top, proof.below
        notes = [
            f"The scenario has no cap, but a model must be finite: its AoE counter stops at {top}."
        ]
        if witness is None or witness.slope is None:
            notes.append(
                f"The true average AoE is infinite, which this model cannot show: {proof.reason}."
            )
        else:
            known = np.flatnonzero(np.not_equal(witness.slope, np.array(None)))
            tail = tail_lines(prover.kernel, known, witness.slope[known].astype(float))
            notes.append(
                'There the "aoe" reward also charges for the wait still to come, so its long-run '
                f"average is the uncapped {proof.value:.7g}."
            )
            notes.append(
                "That charge is a table for these constants: after changing any, export again."
            )
    module = controller(table, top) if table else ()
    return prism_model(scenario, top, ["", *notes] * bool(notes), module, tail), warnings + [
        " ".join(notes)
    ] * bool(notes)


def _convert(
    path: Path, source: ModelFile, kind: str, properties: list[str], seconds: float
) -> None:
    content = convert(source, kind, properties, seconds)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def _write_scenario_program(
    path: Path, scenario: Scenario, policy: PolicySource | None, tau: int
) -> list[str]:
    prover, table, warnings = _with_policy(scenario, policy, tau)
    top = scenario.max_age or (prover.value_of(table) if table else prover.optimum()).top
    flat, wait = flatten(prover.kernel, top), None
    if table:
        flat = flat.under(flat.strategy(table))
    if scenario.max_age is None:
        if stuck_state(flat):
            raise InputError("the average AoE is infinite, so there is no LP for it. Set max_age.")
        wait = waits(flat)[0]
        warnings.append(
            f"The scenario has no cap. The LP's AoE counter stops at {top}, where its costs "
            "include the wait still to come, so its optimum is the uncapped one."
        )
    _write_program(path, Components.of(flat.mdp), flat.cost(wait).floats)
    return warnings


def _write_program(path: Path, parts: Components, cost: Array) -> None:
    from aoecheck.lp_solver import backend
    from aoecheck.lp_solver.programs import whole_program

    with atomic_path(path) as scratch:
        backend.write(whole_program(parts, cost, {}), scratch)
