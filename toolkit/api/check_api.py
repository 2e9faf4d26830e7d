"""`check`."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoecheck import defaults
from aoecheck.support.decimals import exact_number, round_down, round_up
from aoecheck.support.display import Result, Section, bounds_text
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, read_text
from aoecheck.support.limits import memory_limit
from aoecheck.support.progress import progress
from aoecheck.verification.checker import reading
from aoecheck.verification.checker.claims import Subject
from aoecheck.verification.checker.fields import field
from aoecheck.verification.checker.scenario_subject import ScenarioSubject
from aoecheck.verification.checker.verdicts import Refuted, is_closed

_MAX_MEGABYTES = 1024
_CLAIMS = {
    "optimum": "the optimum lies in",
    "policy": "the stored policy's value lies in",
    "infeasible": "no policy keeps the budgets",
}


@dataclass(frozen=True, repr=False, kw_only=True)
class CertificateCheck(Result):
    """`inconclusive` means that the bounds are proved, but are wider than the stored tolerance."""

    verdict: str
    claim: str
    lower: float
    upper: float
    subject: dict[str, Any]  # the scenario or the model, with the objective and any budgets
    problems: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        bounds = "" if self.claim == "infeasible" else f" {bounds_text(self.lower, self.upper)}"
        rows = [[key, str(value)] for key, value in self.subject.items() if value]
        return [
            Section("Certificate", [*rows, ["claim", _CLAIMS[self.claim] + bounds]]),
            Section(f"Verdict: {self.verdict}", [[problem] for problem in self.problems]),
        ]


def check(
    certificate: PathLike, *, model: Any = None, max_memory: float | None = None
) -> CertificateCheck:
    """Re-prove a stored result in exact rationals, with no solver.

    For a model file, Storm builds the model again. `model` gives that file if it has moved, or
    the `ArrayModel` that the certificate is for.
    """
    text, problems = read_text(certificate, _MAX_MEGABYTES), []
    progress("Checking the inequalities")
    try:
        record = reading.parse(text)
        lower, upper = reading.bounds_of(record)
        tolerance = float(exact_number(field(record, "tolerance", object), "tolerance"))
        try:
            with memory_limit(max_memory):
                reading.check(record, lambda parsed: _subject(parsed, Path(certificate), model))
        except Refuted as failure:
            problems.append(f"{str(failure)[0].upper()}{str(failure)[1:]}.")
    except InputError as error:
        remedy = "" if str(error).endswith(".") else ". Write it again with `certificate`."
        raise InputError(f"{certificate}: {error}{remedy}") from None
    verdict = "refuted" if problems else "verified"
    each = [record] if "scenario" in record or problems else record["initial_states"]
    if not problems and not all(
        is_closed(*reading.bounds_of(e), min(tolerance, 1.0)) for e in each
    ):
        verdict = "inconclusive"
        problems.append(
            f"The bounds hold, but are wider than the relative tolerance {tolerance:g}."
        )
    return CertificateCheck(
        verdict=verdict,
        claim=record["claim"],
        lower=_as_stored(lower, round_down),
        upper=_as_stored(upper, round_up),
        subject={
            k: _plain(record[k])
            for k in ("scenario", "model", "objective", "budgets")
            if k in record
        },
        problems=tuple(problems),
    )


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=float))


def _as_stored(bound: Any, outwards: Any) -> float:
    nearest = float(bound)
    unchanged = not math.isfinite(nearest) or exact_number(nearest, "") == bound
    return nearest if unchanged else outwards(bound)


def _subject(record: dict[str, Any], certificate: Path, given: Any) -> Subject:
    if "scenario" in record:
        if given is not None:
            raise InputError("it holds its own scenario. Leave out `model`.")
        return ScenarioSubject(record)
    from aoecheck.api.inputs import resolve
    from aoecheck.models.budgets import budgets_from_record
    from aoecheck.models.mdp.arrays import ArrayModel
    from aoecheck.solvers.storm.adapter import load_model
    from aoecheck.solvers.storm.source import ModelFile
    from aoecheck.verification.checker.model_subject import ModelSubject

    stored = field(record, "model", dict)
    if given is None:
        given = certificate.resolve().parent / str(stored.get("path", ""))
        if not given.is_file():
            raise InputError(
                f"its model ({stored.get('path', 'arrays')}) is not at hand. Give it with `model`."
            )
    source = resolve(given, constants=stored.get("constants"))
    if not isinstance(source, ModelFile | ArrayModel):
        raise InputError("it is for a model, not for a scenario. Give that model with `model`.")
    digest = source.sha256 if isinstance(source, ModelFile) else source._model.identity["sha256"]
    if digest != field(stored, "sha256", str):
        raise Refuted("the model is not the one that was proved: its SHA-256 hash differs")
    query = field(stored, "query", str)
    if isinstance(source, ModelFile):
        built = load_model(source, query, defaults.TIMEOUT * 30)
    elif (built := source._model).query != query:
        raise Refuted(f"the certificate is for {query}, but the arrays ask for {built.query}")
    return ModelSubject(built, budgets_from_record(field(record, "budgets", dict)))
