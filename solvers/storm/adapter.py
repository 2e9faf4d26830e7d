"""Opens a model file: by our reading with Storm's build beside it, or else by Storm's alone."""

import time
from dataclasses import dataclass, replace

from aoecheck.models.languages.file_objective import (
    model_with,
    obvious_query,
    query_statements,
    without_their_constants,
)
from aoecheck.models.languages.jani.system import readable_constants
from aoecheck.models.languages.locations import Unreadable
from aoecheck.models.languages.model_file import ModelFile
from aoecheck.models.languages.readers import read_space
from aoecheck.models.languages.state_space import ExploredSpace, StateSpace
from aoecheck.models.mdp.general import Comparison, GeneralModel
from aoecheck.solvers.storm.comparison import Difference, align, require_same_labels
from aoecheck.solvers.storm.exchange import StormBuild
from aoecheck.solvers.storm.failures import divided_by_zero, failure, in_storms_words
from aoecheck.solvers.storm.storm_space import StormSpace
from aoecheck.solvers.storm.suspects import likely_cause
from aoecheck.support.child import Job, Outcome, run_job
from aoecheck.support.progress import progress

BUILD_JOB = "aoecheck.solvers.storm.extraction:build_job"
_FOREIGN_JANI_JOB = "aoecheck.solvers.storm.foreign_jani:foreign_jani_job"
# Storm can hang on a file that we read at once, and its build is only a second opinion.
_LEAST_WAIT = 15.0
_WAIT_FACTOR = 20
_OURS_COUNTS = "The result is for our reading, which is what every solver is given."
_LIKELY_ZERO_DIVISOR = (
    "Storm's exact builder failed as it does when an expression divides by zero. Check each / and "
    "%: the result uses what floating point gave."
)


@dataclass(frozen=True)
class Opened:
    space: StateSpace
    comparison: Comparison | None = None

    def warnings(self) -> list[str]:
        if self.comparison is None or self.comparison.agrees:
            return []
        return [f"{self.comparison.detail} {_OURS_COUNTS}"]


def load_model(
    source: ModelFile, query: str | None, seconds: float, choose: bool = True, compare: bool = True
) -> GeneralModel:
    """The model with the objective `query`, or if `choose` with the obvious one."""
    opened = open_model(without_their_constants(source, query_statements(query)), seconds, compare)
    if not query and choose:
        query = obvious_query(opened.space, source.path)
    model = model_with(opened.space, source, query)
    warnings = (*model.warnings, *opened.warnings())
    return replace(model, warnings=warnings, comparison=opened.comparison)


def open_model(source: ModelFile, seconds: float, compare: bool = True) -> Opened:
    """With `compare` off, Storm runs only for a file that we cannot read."""
    try:
        if compare and source.format in ("prism", "jani"):
            return _built_twice(source, seconds)
        return Opened(read_space(source, seconds))
    except Unreadable as reason:
        return Opened(_storms_space(source, seconds, str(reason)))


def _built_twice(source: ModelFile, seconds: float) -> Opened:
    started = time.monotonic()
    with Job(BUILD_JOB, source, False, timeout=seconds) as job:
        space = read_space(source, seconds)
        progress(f"Storm is building {source.path} too")
        outcome = job.wait(_LEAST_WAIT + _WAIT_FACTOR * (time.monotonic() - started))
    return Opened(space, _compared(space, source, outcome))


def _compared(space: ExploredSpace, source: ModelFile, outcome: Outcome) -> Comparison:
    if not outcome.results:
        detail = f"Storm cannot build this file: {in_storms_words(source, outcome)}."
        return Comparison(False, "Storm cannot build it", detail)
    build: StormBuild = outcome.results[0]
    try:
        # Storm drops the state reward of a deadlock, which has a warning of its own.
        states = align(space.mdp, build.mdp, skipped=space.deadlocks).states
        require_same_labels(space.mdp, space.labels(), build.labels, states)
    except Difference as difference:
        cause = likely_cause(space.network, difference)
        detail = f"Storm reads this file differently: {difference}. {cause}".rstrip()
        return Comparison(False, "Storm's build differs", detail)
    return Comparison(True, "Storm's build agrees")


def _storms_space(source: ModelFile, seconds: float, reason: str) -> StormSpace:
    """In exact rationals where Storm can, so that 0.1 is 1/10. Its floating-point builder takes
    more models, and explains better why it refuses one."""
    progress(f"Storm is building {source.path}")
    work = _FOREIGN_JANI_JOB if source.format == "jani" else BUILD_JOB
    first = outcome = run_job(work, source, True, timeout=seconds)
    is_final = outcome.rejection or "out-of-bounds" in outcome.detail
    if outcome.status == "error" and not is_final:
        outcome = run_job(work, source, False, timeout=seconds)
    is_jani = source.format == "jani"
    if not outcome.results:
        error = failure(source, outcome)
        raise type(error)(f"{error} (Storm read it, since {reason}.)") if is_jani else error
    build: StormBuild = outcome.results[0]
    warnings = list(build.warnings)
    if source.format in ("prism", "jani"):
        warnings.append(
            f"Only Storm reads this file, since {reason}. The result rests on its build."
        )
    if divided_by_zero(first) or "crashed" in first.detail:
        warnings.append(_LIKELY_ZERO_DIVISOR)
    constants = readable_constants(source) if is_jani else {}
    return StormSpace(replace(build, warnings=tuple(warnings)), source.path, constants)
