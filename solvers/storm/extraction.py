"""From Storm's sparse model to our arrays. Runs in the child process."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import stormpy
from gmpy2 import mpq

from aoecheck.models.mdp.general import GeneralModel, as_decimals, stochastic
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.storm.building import Built
from aoecheck.solvers.storm.source import ModelFile
from aoecheck.support.errors import InputError, suggestion
from aoecheck.support.rationals import Array, Matrix, Rationals

_COST_NAME = re.compile(r"(.*_)?(aoe|costs?)(_.*)?", re.IGNORECASE)


def load_job(source: ModelFile, query: str | None, choose: bool, exact: bool) -> Iterator[Any]:
    """The model with the objective `query`, or if `choose` with the obvious one."""
    built = Built(source, [query] if query else [], exact)
    built.restore_deadlock_rewards()
    mdp, broken = extract(built)
    transitions, warnings = stochastic(mdp)
    mdp = replace(mdp, transitions=transitions)
    reward, maximise = None, False
    if query:
        reward, maximise = _objective(built, mdp, broken, query)
    elif choose:
        name, query = _obvious_query(built)
        reward = _named_reward(mdp, broken, name)
    warnings += built.warnings(mdp)
    identity = {"sha256": source.sha256, "constants": source.constants, "query": query}
    identity["numbers"] = "exact" if built.exact else "float"
    if not built.exact:
        warnings.append("Storm could only build this model in floating point, which rounds it.")
    yield GeneralModel(mdp, reward, maximise, query or "", identity, tuple(warnings))


def layout(model: Any) -> Mdp:
    """The states, variables and actions, without transitions or rewards."""
    first_row = np.arange(model.nr_states + 1)
    if model.is_nondeterministic_model:
        first_row = np.array(model.nondeterministic_choice_indices)
    rows = int(first_row[-1])
    codes, names = np.zeros(rows, dtype=int), [""]
    labels = model.choice_labeling.get_labels() if model.has_choice_labeling() else ()
    for label in sorted(labels):
        codes[list(model.choice_labeling.get_choices(label))] = len(names)
        names.append("" if label.isdigit() else label)
    variables = {}
    if model.has_state_valuations():
        valuations = model.state_valuations
        for variable in sorted(valuations.get_all_variables(), key=lambda v: (v.offset, v.name)):
            if variable.has_boolean_type() or variable.has_integer_type():
                variables[variable.name] = np.array(valuations.get_values_states(variable))
    nothing = np.zeros(0, dtype=int)
    empty = Matrix(np.zeros(rows + 1, dtype=int), nothing, Rationals.of(nothing), model.nr_states)
    initial = np.array(model.initial_states)
    return Mdp(empty, first_row, initial, {}, variables, codes, tuple(names))


def extract(built: Built) -> tuple[Mdp, dict[str, str]]:
    """The model as it stands, unchecked; and by name, why any reward could not be read."""
    model, mdp = built.model, layout(built.model)
    matrix = model.transition_matrix
    indptr = np.cumsum([0, *(len(matrix.get_row(row)) for row in range(mdp.rows))])
    columns: list[int] = []

    def values() -> Iterator[Any]:
        for entry in matrix:
            columns.append(entry.column)
            yield entry.value

    try:
        entries = _numbers(values(), built.exact)
    except _NotFinite as error:
        row = int(np.searchsorted(indptr, error.index, side="right")) - 1
        raise InputError(f"a probability of {mdp.state_name(mdp.row_state[row])} {error}") from None
    rewards, broken = {}, {}
    for name, structure in sorted(model.reward_models.items()):
        try:
            rewards[name] = _reward(structure, mdp, built.exact)
        except InputError as error:
            broken[name] = f'the reward "{name}" {error}'
    transitions = Matrix(indptr, np.array(columns, dtype=int), entries, mdp.states)
    return replace(mdp, transitions=transitions, rewards=rewards), broken


class _NotFinite(Exception):
    def __init__(self, index: int) -> None:
        super().__init__("is infinite or undefined. Look for a division by zero.")
        self.index = index


def _numbers(values: Iterable[Any], exact: bool) -> Rationals:
    if exact:
        table: dict[str, int] = {}
        codes = np.fromiter((table.setdefault(str(v), len(table)) for v in values), dtype=int)
        return Rationals.coded(codes, map(mpq, table))
    floats = np.fromiter(values, dtype=float)
    if not (finite := np.isfinite(floats)).all():
        raise _NotFinite(int(finite.argmin()))
    return as_decimals(floats)


def _reward(structure: Any, mdp: Mdp, exact: bool) -> Rationals:
    if structure.has_transition_rewards:
        raise InputError("is on transitions, which is not supported. Put it on states or actions.")
    total, states = Rationals.of(np.zeros(mdp.rows, dtype=int)), np.arange(mdp.states)
    try:
        if structure.has_state_rewards:
            total += _numbers(structure.state_rewards, exact)[mdp.row_state]
        states = mdp.row_state
        if structure.has_state_action_rewards:
            total += _numbers(structure.state_action_rewards, exact)
    except _NotFinite as error:
        raise InputError(f"of {mdp.state_name(states[error.index])} {error}") from None
    if any(abs(value) > 1e250 for value in total.table):
        raise InputError("is above 1e250 somewhere, which is too large to compute with. Scale it.")
    return total


def reward_name(formula: Any, names: list[str]) -> str:
    """The structure that an R operator means."""
    if formula.has_reward_model_name():
        return str(formula.reward_name)
    if len(names) != 1 and "" not in names:
        listed = ", ".join(f'R{{"{name}"}}' for name in names) or "the model has none"
        raise InputError(f"say which reward structure is meant: {listed}.")
    return min(names)


def _named_reward(mdp: Mdp, broken: dict[str, str], name: str) -> Rationals:
    if name in broken:
        raise InputError(broken[name])
    if name not in mdp.rewards:
        raise InputError(f'there is no reward "{name}". {suggestion(name, mdp.rewards)}')
    return mdp.rewards[name]


def states_where(built: Built, formula: Any) -> Array:
    truth = stormpy.model_checking(built.model, formula).get_truth_values_vector()
    return np.isin(np.arange(built.model.nr_states), list(truth))


def _objective(
    built: Built, mdp: Mdp, broken: dict[str, str], query: str
) -> tuple[Rationals, bool]:
    formula, logic = built.properties[0].get_raw_formula(), stormpy.logic
    is_share = isinstance(formula, logic.LongRunAverageOperatorFormula)
    is_reward = formula.is_reward_operator_formula and isinstance(
        formula.subformula, logic.LongRunAverageRewardFormula
    )
    if not (is_share or is_reward) or formula.has_bound or re.search(r"\bfilter\s*\(", query):
        raise InputError(
            f'{query} does not ask for a long-run average, as R{{"cost"}}min=? [LRA] or '
            'LRAmax=? ["label"] do. Other properties go to `aoecheck query`.'
        )
    if not formula.has_optimality_type and mdp.rows > mdp.states:
        raise InputError(f"{query}: an MDP needs a direction. Write min=? or max=?.")
    maximise = formula.has_optimality_type and formula.optimality_type.name.upper() == "MAXIMIZE"
    if is_share:
        inside = states_where(built, formula.subformula)
        return Rationals.of(inside.astype(int)[mdp.row_state]), maximise
    name = reward_name(formula, sorted([*mdp.rewards, *broken]))
    return _named_reward(mdp, broken, name), maximise


def _obvious_query(built: Built) -> tuple[str, str]:
    """Our own "aoe"; or the only reward, if there is no choice to make or it is named a cost."""
    names, is_chain = (
        sorted(built.model.reward_models),
        built.model.nr_choices == built.model.nr_states,
    )

    def queries(name: str) -> list[str]:
        operator = f'R{{"{name}"}}' if name else "R"
        return [f"{operator}{way}=? [LRA]" for way in ([""] if is_chain else ["min", "max"])]

    names = ["aoe"] if "aoe" in names else names
    if len(names) == 1 and (is_chain or _COST_NAME.fullmatch(names[0])):
        return names[0], queries(names[0])[0]
    labels = sorted(set(built.model.labeling.get_labels()) - {"init", "deadlock"})
    choices = [query for name in names for query in queries(name)]
    choices += [f'LRA{"" if is_chain else "max"}=? ["{label}"]' for label in labels]
    listed = "".join(f"\n  `query='{query}'`" for query in choices[:12] or ["LRAmax=? [x=1]"])
    raise InputError(f"say what to compute, for example:{listed}")
