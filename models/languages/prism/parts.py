"""The labels, the variables and the rewards of a PRISM model."""

from collections import defaultdict

from aoecheck.models.languages import operators
from aoecheck.models.languages.expressions import Expression
from aoecheck.models.languages.network import (
    UNBOUNDED,
    Reward,
    StateVariable,
)
from aoecheck.models.languages.operators import Type
from aoecheck.models.languages.prism.scope import Scope
from aoecheck.models.languages.prism.syntax import Syntax, children


def define_label(labels: dict[str, Expression], node: Syntax, scope: Scope) -> None:
    token, value = children(node)
    name = token.strip('"')
    if name in labels or name in ("init", "deadlock"):
        raise scope.place(token).error(f"the label {token} is defined already. Rename this one.")
    labels[name] = scope.typed(value, Type.BOOL, "a label")


def read_variable(node: Syntax, scope: Scope, has_init_block: bool) -> StateVariable:
    token, declared, start = children(node)
    name = scope.renamed(token)
    kind = Type.BOOL if declared == "bool" else Type.INT
    if declared == "int":
        ends = [-UNBOUNDED, UNBOUNDED]
    elif declared == "bool":
        ends = [0, 1]
    else:
        ends = [scope.whole(end, f"a bound of {name}") for end in children(declared)]
    low, high = ends
    initial = None
    if start is not None and has_init_block:
        raise scope.place(start).error(
            f"{name} has an initial value, but the model also has an init block. Remove one."
        )
    if start is not None:
        initial = scope.whole(start, f"the initial value of {name}", kind)
    elif not has_init_block:
        initial = 0 if declared == "int" else low
    return StateVariable(name, kind, low, high, initial, scope.place(token))


def read_reward(node: Syntax, scope: Scope, actions: set[str]) -> Reward:
    """The items whose guards hold add up."""
    _, name, *items = children(node)
    builder = scope.builder
    place = scope.place(node)
    terms: defaultdict[str | None, list[Expression]] = defaultdict(list)
    for item in items:
        action, guard, value = children(item)
        label = None if action is None else str(children(action)[1] or "")
        if label is not None and label not in actions:
            raise scope.place(item).error(f"no command has the action {label}. Correct the name.")
        condition = scope.typed(guard, Type.BOOL, "a reward's guard")
        amount = scope.typed(value, Type.REAL, "a reward")
        terms[label].append(
            builder.apply(operators.CONDITIONAL, place, condition, amount, builder.number(0))
        )
    sums = {label: builder.joined(operators.ADD, place, parts) for label, parts in terms.items()}
    of_action = {label: value for label, value in sums.items() if label is not None}
    return Reward(str(name or "").strip('"'), place, sums.get(None), of_action)
