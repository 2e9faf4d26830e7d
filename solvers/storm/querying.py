"""Any property, checked by Storm. Runs in the child process."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import stormpy
from gmpy2 import mpq

from aoecheck.models.mdp.general import stochastic
from aoecheck.models.mdp.graph import end_components
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.storm.building import Built
from aoecheck.solvers.storm.extraction import extract, layout, reward_name, states_where
from aoecheck.solvers.storm.source import ModelFile
from aoecheck.support.errors import InputError

_FILTER = re.compile(r"(.*?)\bfilter\s*\(\s*(\w+)\s*,(.*)\)\s*", re.DOTALL)
_AGGREGATES: dict[str, Any] = {
    "min": min,
    "max": max,
    "sum": sum,
    "count": sum,
    "avg": lambda values: sum(values) / len(values),
    "forall": all,
    "exists": any,
    "values": list,
}


class NeedsExact(Exception):
    """Storm's floating-point solvers clip negative rewards."""


def query_job(source: ModelFile, properties: Sequence[str], exact: bool) -> Iterator[Any]:
    """First the warnings and the model's size. Then, for each property, its values by state's
    name; or None where only exact arithmetic gives the right ones."""
    parts = [_unfiltered(text) for text in properties]
    built = Built(source, [text for part in parts for text in part[:2]], exact)
    built.restore_deadlock_rewards()
    shape = layout(built.model)
    if not built.sums_checked:
        stochastic(extract(built)[0])
    yield built.warnings(shape), shape.states
    for number, (text, _, aggregate) in enumerate(parts):
        formula, where = (
            p.get_raw_formula() for p in built.properties[2 * number : 2 * number + 2]
        )
        try:
            _require_sound_rewards(built, formula)
        except NeedsExact:
            yield None
            continue
        states = np.flatnonzero(states_where(built, where)).tolist()
        values = _values(built, formula, states, text)
        if not aggregate:
            yield dict(zip(map(shape.state_name, states), values, strict=True))
        elif values or aggregate not in ("min", "max", "avg"):
            yield {"filter": _AGGREGATES[aggregate](values)}
        else:
            raise InputError(f"no state passes the filter on {text}. Widen it.")


def _unfiltered(text: str) -> tuple[str, str, str]:
    """The property, its states and its aggregate. stormpy parses a filter and then ignores it."""
    found = _FILTER.fullmatch(text)
    if not found:
        return text, '"init"', ""
    prefix, aggregate, rest = found.groups()
    if aggregate not in _AGGREGATES:
        raise InputError(f"unknown filter '{aggregate}'. Choose from: {', '.join(_AGGREGATES)}.")
    depth = 0
    for position, character in enumerate(rest):
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            return prefix + rest[:position], prefix + rest[position + 1 :], aggregate
    return prefix + rest, "true", aggregate


def _values(built: Built, formula: Any, states: list[int], text: str) -> list[Any]:
    try:
        result = stormpy.model_checking(built.model, formula)
    except RuntimeError as error:
        cause = re.sub(r"^\w+Exception: ", "", str(error))
        raise InputError(f"Storm cannot check {text}: {cause}") from None
    if result.is_pareto_curve_check_result():
        vertices = result.get_under_approximation().vertices
        return [sorted([_number(value) for value in vertex] for vertex in vertices)]
    if result.is_qualitative():
        truth = result.get_truth_values_vector()
        return [truth.get(state) for state in states]
    return [_number(result.get_value(state)) for state in states]


def _number(value: Any) -> float:
    return (
        float(value) if isinstance(value, float) or "inf" in str(value) else float(mpq(str(value)))
    )


def _require_sound_rewards(built: Built, formula: Any) -> None:
    """Refuse what Storm would get wrong without a word."""
    text, structures = str(formula), built.model.reward_models
    names = set(re.findall(r'R\{"([^"]*)"\}', text))
    names |= set(structures) if re.search(r"\bR(min|max|[=<>])", text) else set()
    if not any(_is_unusual(structures[name]) for name in names & set(structures)):
        return
    mdp, broken = extract(built)
    for name in names & set(broken):
        raise InputError(broken[name])
    path = formula.subformula if formula.is_reward_operator_formula else None
    finite = (stormpy.logic.CumulativeRewardFormula, stormpy.logic.InstantaneousRewardFormula)
    if isinstance(path, finite):
        return
    if path is not None and path.is_eventually_formula:
        reward = mdp.rewards[reward_name(formula, sorted(structures))].floats
        if not _can_earn_for_ever(mdp, reward < 0, states_where(built, path.subformula)):
            if built.exact:
                return
            raise NeedsExact
    raise InputError(
        f"Storm cannot be trusted with negative rewards in {text}. They are handled in plain "
        "long-run averages, in C<=k and I=k, and in F where no policy can earn them for ever."
    )


def _is_unusual(structure: Any) -> bool:
    """Whether a reward is negative or not finite."""
    values = list(structure.state_rewards) if structure.has_state_rewards else []
    values += structure.state_action_rewards if structure.has_state_action_rewards else []
    return not all(0 <= _number(value) < np.inf for value in values)


def _can_earn_for_ever(mdp: Mdp, earning: Any, targets: Any) -> bool:
    return bool((end_components(mdp, ~targets[mdp.row_state])[1] & earning).any())
