"""Parsing and building with Storm. Runs in the child process."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import stormpy

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.storm.source import (
    RANGE_FLAG,
    ModelFile,
    mend_mod,
    unsupported,
    with_idle_loops,
    with_range_flag,
)
from aoecheck.support.errors import InputError, excerpt

Checks = Literal["all", "ranges", "none"]


class Built:
    """A model with its parsed properties. `description` is None for DRN and UMB."""

    def __init__(
        self, source: ModelFile, properties: Sequence[str], exact: bool, checks: Checks = "all"
    ) -> None:
        self.source, self.exact = source, exact
        self.number = stormpy.Rational if exact else float
        self.sums_checked = source.format in ("prism", "jani")
        path = Path(f"model.{source.format}")
        path.write_bytes(source.content)
        self.description = self.parsed = _parse(source, path)
        self.properties = [_parse_property(text, self.description) for text in properties]
        if self.description is None:
            self.model = self._read_explicit(path)
        else:
            self._set_constants()
            _require_initial_values_in_range(self.description)
            self.model = self._explore(checks)
        kind = self.model.model_type.name
        if kind not in ("MDP", "DTMC"):
            raise unsupported(kind)
        if self.model.supports_parameters or self.model.supports_uncertainty:
            raise unsupported("with parameters or intervals")
        if not len(self.model.initial_states):
            raise InputError("the model has no initial state. Mark one with `init`.")

    def _read_explicit(self, path: Path) -> Any:
        if self.source.format == "drn":
            options = stormpy.io.DirectEncodingParserOptions()
            options.build_choice_labeling = True
            return stormpy.build_model_from_drn[self.number](path, options=options)
        model = stormpy.build_model_from_umb(path)
        self.exact, self.number = model.is_exact, stormpy.Rational if model.is_exact else float
        return model

    def _set_constants(self) -> None:
        given = [pair.split("=")[0] for pair in self.source.constants.split(",") if pair]
        open_names = [c.name for c in self.description.constants if not c.defined]
        if unknown := [name for name in given if name not in open_names]:
            raise InputError(
                f"`constants`: '{unknown[0]}' is not one of the model's undefined constants "
                f"({', '.join(open_names) or 'it has none'}). Remove it, or leave it open in the "
                "file."
            )
        if missing := [name for name in open_names if name not in given]:
            example = ",".join(f"{name}=..." for name in missing)
            raise InputError(f"undefined constant(s). Give them with `constants={example}`")
        self.description, self.properties = stormpy.instantiate_constants(
            self.description, self.source.constants, self.properties
        )

    def _explore(self, checks: Checks) -> Any:
        if checks == "all":
            try:
                return self._build(checks)
            except RuntimeError as error:
                if self.exact or "(actually sum to 1)" not in str(error):
                    raise
            # In floats, Storm wants sums of exactly 1, and so trips over its own rounding. With
            # its checks off, ranges must be checked here, and the rows' sums by the caller.
            self._require_values_in_range()
            checks = "none"
        self.sums_checked = False
        return self._build(checks)

    def _build(self, checks: Checks) -> Any:
        # A second formula keeps Storm from cutting the model short at a single one's target.
        formulas = [*self.properties, *stormpy.parse_properties("true; true")]
        options = stormpy.BuilderOptions(formulas, build_full=True)
        options.set_build_choice_origins(False)
        options.set_exploration_checks(checks == "all")
        options.set_add_out_of_bounds_state(checks == "ranges")
        return stormpy.build_model[self.number](self.description, options=options)

    def _require_values_in_range(self) -> None:
        """On request Storm sends a value out of range to a state of all zeros. Its label for that
        state misses synchronised commands, but a flag that is otherwise always set does not."""
        values = Built(with_range_flag(self.source), [], False, "ranges").model.state_valuations
        (flag,) = (
            variable for variable in values.get_all_variables() if variable.name == RANGE_FLAG
        )
        if not all(values.get_values_states(flag)):
            raise InputError("an update leaves a variable's range. Widen it, or guard the update.")

    def deadlocks(self) -> list[int]:
        labels = self.model.labeling
        built_here = self.description is not None and labels.contains_label("deadlock")
        return list(labels.get_states("deadlock")) if built_here else []

    def restore_deadlock_rewards(self) -> None:
        """Storm gives a deadlock a self-loop, but drops its state reward. Read that reward from a
        twin in which every state has a self-loop, and so the states come in the same order."""
        names = [name for name, r in self.model.reward_models.items() if r.has_state_rewards]
        if not names or not (deadlocks := self.deadlocks()):
            return
        twin = Built(with_idle_loops(self.source), [], self.exact, "none").model
        if any(
            twin.state_valuations.to_string(state) != self.model.state_valuations.to_string(state)
            for state in deadlocks
        ):
            raise InputError("a deadlock's reward cannot be read. Give each deadlock a self-loop.")
        for name in names:
            rewards, kept = self.model.get_reward_model(name), twin.get_reward_model(name)
            for state in deadlocks:
                rewards.set_state_reward(state, kept.get_state_reward(state))

    def warnings(self, mdp: Mdp) -> list[str]:
        deadlocks = self.deadlocks()
        return _truncation_warnings(self.description) + [
            f"{len(deadlocks):,} deadlock state(s), such as {excerpt(mdp.state_name(state), 120)}, "
            "were given a self-loop that earns the state's reward and no action reward."
            for state in deadlocks[:1]
        ]


def _parse(source: ModelFile, path: Path) -> Any:
    if source.format == "prism":
        # Simplifying would drop the variables that never change.
        return stormpy.parse_prism_program(path, simplify=False)
    if source.format == "jani":
        return stormpy.parse_jani_model(path, property_filter=[])[0]
    return None


def _parse_property(text: str, description: Any) -> Any:
    try:
        parsed = stormpy.parse_properties(mend_mod(text), description)
    except RuntimeError as error:
        cause = re.sub(r"^\w+Exception: |,? here:.*", "", str(error), flags=re.DOTALL)
        raise InputError(
            f"the property {excerpt(text, 100)} cannot be read: {' '.join(cause.split())} "
            'Check its names, and its form against one such as R{"cost"}min=? [LRA].'
        ) from None
    if len(parsed) != 1:
        raise InputError(f"{excerpt(text, 100)} must be exactly one property.")
    return parsed[0]


def _truncation_warnings(description: Any) -> list[str]:
    """Storm takes a quotient of integers for an integer, where PRISM sees a type error."""
    if not isinstance(description, stormpy.io.PrismProgram):
        return []
    commands = (command for module in description.modules for command in module.commands)
    for assignment in (a for c in commands for update in c.updates for a in update.assignments):
        if assignment.variable.has_integer_type() and _has_bare_division(
            str(assignment.expression)
        ):
            return [
                f"The update {excerpt(str(assignment), 100)} divides without rounding, and Storm "
                "drops any fraction. Write floor(...) or ceil(...) to say what is meant."
            ]
    return []


def _has_bare_division(expression: str) -> bool:
    opened: list[str] = []
    for token in re.findall(r"\w*\(|[)/]", expression):
        if token == ")":
            opened.pop()
        elif token != "/":
            opened.append(token)
        elif not {"floor(", "ceil("} & set(opened):
            return True
    return False


def _require_initial_values_in_range(description: Any) -> None:
    """Storm either wraps such a value around, or says that there is no initial state."""
    if isinstance(description, stormpy.io.PrismProgram):
        if description.has_initial_states_expression:
            return
        local = (v for module in description.modules for v in module.integer_variables)
        ranges = [
            (v.name, v.initial_value_expression, v.lower_bound_expression, v.upper_bound_expression)
            for v in (*description.global_integer_variables, *local)
        ]
    else:
        local = (v for automaton in description.automata for v in automaton.variables)
        ranges = [
            (v.name, v.init_expression, v.type.lower_bound, v.type.upper_bound)
            for v in (*description.global_variables, *local)
            if v.type.is_bounded_type and not v.is_transient
        ]
    for name, *expressions in ranges:
        # Evaluating a bound that was left out would crash, and only its text gives it away.
        if any(e is None or "notinitialized" in str(e) for e in expressions):
            continue
        values = [expression.evaluate_as_int() for expression in expressions]
        if not values[1] <= values[0] <= values[2]:
            raise InputError(
                f"the variable {name} starts at {values[0]}, outside its range "
                f"[{values[1]}..{values[2]}]. Change its initial value or its range."
            )
