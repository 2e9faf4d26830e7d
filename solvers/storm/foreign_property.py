"""A property in a syntax that only Storm has, such as a quantile or a conditional probability."""

import re
from collections.abc import Sequence

from aoecheck.models.languages.model_file import ModelFile
from aoecheck.models.languages.prism.statements import Statement
from aoecheck.solvers.storm.adapter import Opened
from aoecheck.solvers.storm.failures import failure
from aoecheck.solvers.storm.property_values import PropertyValue
from aoecheck.support.child import run_job
from aoecheck.support.errors import InputError

_NATIVE_JOB = "aoecheck.solvers.storm.question_job:native_job"
# Quantiles, conditions, bounds by a reward, discounts, and automata.
_STORMS_OWN = re.compile(
    r"\bquantile\s*\(|\|\||\b[FGUC]\s*(\^|rew)?\s*\{|\bC\s*discount|\bHOA\s*:|\bR\s*\[\s*exp"
)


def foreign_value(
    source: ModelFile,
    opened: Opened,
    statement: Statement,
    before: Sequence[Statement],
    unparsed: InputError,
    seconds: float,
) -> PropertyValue:
    """Storm reads both the model and the property, so this is refused where it would go wrong."""
    text = statement.wording
    if not _STORMS_OWN.search(text) or re.search(r"\bfilter\b", text):
        raise unparsed  # stormpy parses a filter and then ignores it.
    space = opened.space
    obstacle = None
    if opened.comparison is not None and not opened.comparison.agrees:
        obstacle = opened.comparison.detail
    elif re.search(r'\bR|\{"', text):
        if any((reward.floats < 0).any() for reward in space.mdp.rewards.values()):
            obstacle = "It cannot be trusted with the model's negative rewards."
        elif any(
            reward[space.mdp.first_row[space.deadlocks]].floats.any()
            for reward in space.mdp.rewards.values()
        ):
            obstacle = "It drops the rewards of the model's deadlocks. Give each a self-loop."
    if obstacle:
        raise InputError(f"Only Storm reads {text}, and it cannot answer here. {obstacle}")
    constants = [s.wording for s in before if s.wording.startswith("const") and not s.open_constant]
    outcome = run_job(_NATIVE_JOB, source, "; ".join([*constants, text]), timeout=seconds)
    if not outcome.results:
        raise failure(source, outcome)
    return PropertyValue(outcome.results[0])
