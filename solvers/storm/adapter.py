"""Storm from the outside: what to run in a child process, and what its failures mean."""

import re
import signal
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from aoecheck.models.mdp.general import GeneralModel
from aoecheck.solvers.storm.source import ModelFile
from aoecheck.support.child import Outcome, run_job
from aoecheck.support.errors import AoecheckError, InputError, SolverError
from aoecheck.support.progress import progress

SCENARIO_JOB = "aoecheck.solvers.storm.long_run:scenario_job"
MODEL_JOB = "aoecheck.solvers.storm.long_run:model_job"
_LOAD_JOB = "aoecheck.solvers.storm.extraction:load_job"
_QUERY_JOB = "aoecheck.solvers.storm.querying:query_job"
_CONVERT_JOB = "aoecheck.solvers.storm.converting:convert_job"
_EXACT_QUERY_STATES = 1000
_EXACT_QUERY_SECONDS = 10.0
_LIKELY_ZERO_DIVISOR = (
    "Storm's exact builder failed as it does when an expression divides by zero. Check each / and "
    "mod: the result uses what floating point gave."
)


def load_model(
    source: ModelFile, query: str | None, seconds: float, choose: bool = True, exact: bool = True
) -> GeneralModel:
    """Build in exact rationals where Storm can, so that 0.1 is 1/10. Its floating-point builder
    takes more models, and explains better why it refuses one."""
    progress(f"Storm is building {source.path}")
    first = outcome = run_job(_LOAD_JOB, source, query, choose, exact, timeout=seconds)
    is_final = outcome.rejection or "out-of-bounds" in outcome.detail
    if exact and outcome.status == "error" and not is_final:
        outcome = run_job(_LOAD_JOB, source, query, choose, False, timeout=seconds)
    if not outcome.results:
        raise failure(source, outcome)
    model: GeneralModel = outcome.results[0]
    if _divided_by_zero(first) or "crashed" in first.detail:
        return replace(model, warnings=(*model.warnings, _LIKELY_ZERO_DIVISOR))
    return model


def _divided_by_zero(outcome: Outcome) -> bool:
    said = "ivision by zero" in outcome.detail + outcome.log
    return said or str(signal.strsignal(signal.SIGFPE)) in outcome.detail


def check_properties(
    source: ModelFile, properties: Sequence[str], seconds: float
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each property's values by state, and warnings. Small models are checked in exact
    arithmetic, since Storm's iterations can hang on them or stop far from the answer."""
    progress("Storm is checking the properties")
    trial = run_job(_QUERY_JOB, source, properties, False, timeout=min(seconds, 2.0))
    if trial.status == "error":
        raise failure(source, trial)
    exact = None
    if None in trial.results or (trial.results and trial.results[0][1] <= _EXACT_QUERY_STATES):
        limit = seconds if None in trial.results else min(seconds, _EXACT_QUERY_SECONDS)
        exact = run_job(_QUERY_JOB, source, properties, True, timeout=limit)
    outcome = exact if exact and exact.status == "ok" else trial
    if outcome.status == "timeout" and seconds > outcome.seconds:
        outcome = run_job(_QUERY_JOB, source, properties, False, timeout=seconds)
    if outcome.status == "ok" and None in outcome.results:
        outcome = exact or run_job(_QUERY_JOB, source, properties, True, timeout=seconds)
        if outcome.status == "error" or None in outcome.results:
            raise InputError(
                f"{source.path}: negative rewards need Storm's exact mode, which cannot take this "
                f"model ({outcome.detail}). Make the rewards 0 or more."
            )
    if outcome.status != "ok":
        raise failure(source, outcome)
    return outcome.results[1:], outcome.results[0][0]


def convert(source: ModelFile, kind: str, properties: Sequence[str], seconds: float) -> bytes:
    progress(f"Storm is writing {kind.upper()}")
    outcome = run_job(_CONVERT_JOB, source, kind, properties, timeout=seconds)
    if not outcome.results:
        raise failure(source, outcome)
    return bytes(outcome.results[0])


def failure(source: ModelFile, outcome: Outcome) -> AoecheckError:
    """Bad input if Storm says so; otherwise a limit was reached."""
    detail = outcome.detail
    if outcome.rejection:
        return InputError(f"{source.path}: {detail}")
    if outcome.status == "timeout":
        return SolverError(f"{source.path}: Storm {detail}. Raise `timeout`.")
    if "out of memory" in detail or "bad_alloc" in detail + outcome.log:
        return InputError(
            f"{source.path}: too large: Storm ran out of memory. Use smaller constants, or lift "
            "the limit with `max_memory=GB`."
        )
    if _divided_by_zero(outcome):
        return InputError(
            f"{source.path}: a division by zero. Check the constants and each / and mod."
        )
    if "crashed" in detail:
        return SolverError(f"{source.path}: Storm failed: {detail}.")
    return InputError(_explained(source, detail, outcome.log))


def _explained(source: ModelFile, detail: str, log: str) -> str:
    cause = re.sub(r"^(\w+(Error|Exception): )+|,? here:.*", "", detail, flags=re.DOTALL)
    cause = " ".join(cause.replace(f"model.{source.format}", source.path).split())[:600]
    remedy = "Correct the model."
    if hint := re.search(r"Parsing error in \S+: (.*)", log):
        cause = f"{hint[1]} {cause}"
    if reserved := re.search(r"'(\w+)' is a reserved keyword", cause):
        cause, remedy = f"'{reserved[1]}' is a reserved word in Storm.", "Rename it."
    elif "-9223372036854775808" in cause or re.search(r"\b(inf|nan)\b", cause):
        remedy = "Look for a division by zero."
    elif "out-of-bounds" in cause:
        remedy = "Widen the variable's range, or guard the update."
    elif "actually sum to" in cause:
        remedy = "Make them sum to exactly 1; a fraction can be written as 1/3."
    place = re.search(r"error at (\d+):\d+|\bline:? (\d+)", detail + log)
    line = int(place[1] or place[2]) if place else 0
    cause = re.sub(r"Parsing error at \d+:\d+:", "parse error:", cause).rstrip(".")
    if not 0 < line <= len(source.lines):
        return f"{source.path}: {cause}. {remedy}"
    return (
        f"{source.path}, line {line}: {cause}. {remedy}\n  {source.lines[line - 1].strip()[:200]}"
    )
