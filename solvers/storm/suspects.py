"""The constructs that Storm is known to read otherwise than PRISM and JANI define them."""

from collections.abc import Iterable

from aoecheck.models.languages import operators
from aoecheck.models.languages.expressions import Expression, Operation, nodes
from aoecheck.models.languages.network import Network
from aoecheck.models.languages.operators import Type
from aoecheck.solvers.storm.comparison import Difference

_MOST_NAMED = 3
_POWER = "a power, which Storm gets wrong for a negative base"
_BY_OPERATOR = {
    operators.SIGN: "sgn, which Storm gets wrong",
    operators.TRUNCATE: "trc, which Storm gets wrong",
    operators.WHOLE_POWER: _POWER,
    operators.POWER: _POWER,
    operators.MODULO: "mod, which Storm gets wrong for a negative number",
    operators.REMAINDER: "%, which Storm gets wrong for a negative number",
    operators.ROUND: "round, whose halves Storm may take the other way",
    operators.LOGARITHM: "log, which Storm computes in floating point",
}
_IN_FLOATS = (*operators.COMPARISONS, operators.FLOOR, operators.CEILING)


def likely_cause(network: Network, difference: Difference) -> str:
    """A sentence on what the part that differs depends on, or nothing."""
    found = []
    roots: Iterable[Expression] = network.expressions()
    if difference.label is not None:
        roots = [network.names.labels[difference.label]]
    elif difference.reward is not None:
        reward = next(r for r in network.names.rewards if r.name == difference.reward)
        roots = reward.expressions()
        if any(v.name == reward.name and v.default != 0 for v in network.step_variables):
            found.append(
                f"the initial value of a transient variable, which Storm miscounts ({reward.place})"
            )
        if reward.after_step is not None:
            roots = [*roots, *network.expressions()]
    elif network.system_block is not None:
        found.append(f"the system block, which Storm ignores ({network.system_block})")
    first: dict[str, Operation] = {}
    doubtful: dict[str, Operation] = {}
    for node in nodes(*roots):
        if not isinstance(node, Operation):
            continue
        if words := _known_fault(node):
            first.setdefault(words, node)
        elif node.operator in _IN_FLOATS and any(o.type is Type.REAL for o in node.operands):
            doubtful.setdefault(
                "a test or a rounding of real numbers, which Storm does in floating point", node
            )
    found += [f"{words} ({node.place})" for words, node in (first | doubtful).items()]
    return f"The likely cause is {'; or '.join(found[:_MOST_NAMED])}." if found else ""


def _known_fault(node: Operation) -> str | None:
    inner = [operand.operator for operand in node.operands if isinstance(operand, Operation)]
    if node.operator is operators.IMPLIES and {operators.IMPLIES, operators.IFF} & set(inner):
        return "a chain of =>, which Storm groups to the left"
    return _BY_OPERATOR.get(node.operator)
