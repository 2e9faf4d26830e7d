"""Policy tables as CSV. docs/formats.md describes the format."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import NO_ACTION, Kernel
from aoecheck.models.repeater.naming import EMPTY, Action, variable_names
from aoecheck.models.repeater.policy_table import Lottery, PolicyTable
from aoecheck.models.repeater.reach import reachable
from aoecheck.models.repeater.size import estimate
from aoecheck.support.decimals import probability, written
from aoecheck.support.errors import InputError, excerpt, suggestion
from aoecheck.support.files import PathLike
from aoecheck.support.tables import Table, column_name, read_table, write_table

_MAX_MEGABYTES = 256
_UNSET = -1
_ROUNDING = Fraction(1, 10**9)
_WHOLE = re.compile(r"(-?\d{1,9})(?:[.,]0*)?")
_Entry = tuple[int, int, Fraction]  # line, option, chance


def write_policy(path: PathLike, policy: PolicyTable | MdpPolicy) -> None:
    if isinstance(policy, MdpPolicy):
        names = [*policy.mdp.valuation(0), "action", "choice"]
    else:
        names = [*variable_names(policy.kernel.scenario.links), "action"]
    rows = _strategy_rows(policy) if isinstance(policy, MdpPolicy) else _table_rows(policy)
    if policy.lotteries:
        write_table(path, [*names, "probability"], rows)
    else:
        write_table(path, names, (row[:-1] for row in rows))


def _strategy_rows(strategy: MdpPolicy) -> Iterator[list[object]]:
    mdp = strategy.mdp
    for state in range(mdp.states):
        values = [str(v).lower() for v in mdp.valuation(state).values()]
        for row, chance in strategy.lottery(state):
            yield [*values, mdp.action_name(row), row - mdp.first_row[state], written(chance)]


def _table_rows(policy: PolicyTable) -> Iterator[list[object]]:
    """One row per reachable state and action, ending with its probability."""
    kernel, scenario = policy.kernel, policy.kernel.scenario
    top = scenario.max_age or policy.shortened().last_aoe
    valuations = kernel.valuations(np.arange(kernel.positions)).tolist()
    names = _action_names(kernel)
    for aoe, reached in enumerate(reachable(kernel, top), kernel.lowest_aoe(top)):
        label = f"{aoe}+" if aoe == top and scenario.max_age is None else aoe
        for memory, pattern in np.argwhere(reached).tolist():
            for option, chance in policy.lottery(policy.layer(aoe), memory, pattern):
                name = names[kernel.actions[option, memory]]
                yield [
                    *valuations[memory * kernel.shape[1] + pattern],
                    label,
                    name,
                    written(chance),
                ]


def _action_names(kernel: Kernel) -> dict[int, str]:
    links, codes = kernel.scenario.links, set(kernel.actions.ravel().tolist()) - {NO_ACTION}
    return {code: Action.from_code(code, links).name(links) for code in sorted(codes)}


def read_policy(path: PathLike, kernel: Kernel) -> tuple[PolicyTable, list[str]]:
    """The policy, and warnings. The table needs every state that the policy itself reaches."""
    needed = [*variable_names(kernel.scenario.links), "action"]
    table = read_table(path, lambda h: set(needed) <= set(h), ",".join(needed), _MAX_MEGABYTES)
    for name in set(table.header) - {*needed, "probability"}:
        if re.fullmatch(r"prob.*|[vm]\d\d", name):
            hint = suggestion(name, [*needed, "probability"])
            raise InputError(f"{path}: unknown column {excerpt(name)}. {hint}")
    return _from_table(str(path), table, kernel)


def transfer(policy: PolicyTable, kernel: Kernel) -> tuple[PolicyTable, list[str]]:
    """A policy of another scenario, as if it were written to a file and read for this one."""
    links = kernel.scenario.links
    if policy.baseline:
        return PolicyTable.from_baseline(kernel, policy.baseline), []
    if policy.kernel.scenario == kernel.scenario:
        return replace(policy, kernel=kernel), []
    if policy.kernel.scenario.links != links:
        raise InputError(f"the policy is not for a chain of {links} links. Solve this scenario.")
    rows = [(line, list(map(str, row))) for line, row in enumerate(_table_rows(policy), 2)]
    header = [*variable_names(links), "action", "probability"]
    return _from_table("the policy", Table(header, rows), kernel)


def _from_table(path: str, table: Table, kernel: Kernel) -> tuple[PolicyTable, list[str]]:
    entries, onward = _read_entries(path, table, kernel)
    cap, highest = kernel.scenario.max_age, max(aoe for aoe, _ in entries)
    last = max(min(highest, cap or highest), kernel.lowest_aoe(cap or kernel.scenario.links))
    first = kernel.lowest_aoe(last)
    estimate(kernel.scenario).require_layers(last)
    options = np.full((last - first + 1, *kernel.shape), _UNSET, dtype=np.int16)
    lotteries: dict[tuple[int, int, int], Lottery] = {}
    for (aoe, position), listed in sorted(entries.items()):
        lottery, place = _lottery(path, listed), divmod(position, kernel.shape[1])
        end = last if (aoe, position) in onward else min(aoe, last)
        for layer in range(max(aoe, first) - first, end - first + 1):
            options[layer, *place] = lottery[0][0]
            lotteries.pop((layer, *place), None)
            if len(lottery) > 1:
                lotteries[layer, *place] = lottery
    filled = np.where(options == _UNSET, Baseline("wur").options(kernel), options)
    policy = PolicyTable(kernel, filled, first, lotteries)
    for layer, memory, pattern in np.argwhere(
        reachable(kernel, last, policy) & (options == _UNSET)
    ):
        values = kernel.valuations(np.array([memory * kernel.shape[1] + pattern]))[0].tolist()
        state = dict(
            zip(variable_names(kernel.scenario.links), [*values, first + layer], strict=True)
        )
        raise InputError(
            f"{path}: no row for the state {valuation_text(state)}, which the policy reaches. Add "
            "one."
        )
    warnings = []
    if cap and highest > cap:
        warnings.append(f"{path}: rows with an AoE above the cap of {cap} were not used.")
    elif highest != cap and any(key not in onward for key in entries if key[0] == highest):
        warnings.append(f"{path} ends at the AoE {highest}; those rows were used above it too.")
    return policy, warnings


def _read_entries(
    path: str, table: Table, kernel: Kernel
) -> tuple[dict[tuple[int, int], list[_Entry]], set[tuple[int, int]]]:
    """The rows by AoE and position, and those keys whose AoE was written with a +."""
    names, links = variable_names(kernel.scenario.links), kernel.scenario.links
    valuations = kernel.valuations(np.arange(kernel.positions)).tolist()
    positions = {tuple(values): position for position, values in enumerate(valuations)}
    codes = {name: code for code, name in _action_names(kernel).items()}
    entries: dict[tuple[int, int], list[_Entry]] = defaultdict(list)
    onward = set()
    for line, cells in table.rows:
        row, place = dict(zip(table.header, cells, strict=True)), f"{path}, line {line}"
        values = tuple(_variable(row[n], n, kernel.scenario.cutoff, place) for n in names[:-1])
        aoe = _variable(row["aoe"].removesuffix("+"), "aoe", 0, place)
        if (position := positions.get(values)) is None:
            continue  # A state that this scenario's probabilities rule out.
        memory, pattern = divmod(position, kernel.shape[1])
        allowed = np.flatnonzero(kernel.allowed[:, memory, pattern])
        option = dict(zip(kernel.actions[allowed, memory].tolist(), allowed.tolist(), strict=True))
        if (code := codes.get(column_name(row["action"]))) not in option:
            state = valuation_text(dict(zip(names, (*values, aoe), strict=True)))
            choices = ", ".join(Action.from_code(code, links).name(links) for code in option)
            raise InputError(
                f"{place}: the action {excerpt(row['action'])} is not allowed in the state "
                f"{state}. Choose from: {choices}."
            )
        chance = probability((row.get("probability") or "1").replace(",", "."), place)
        entries[aoe, position].append((line, option[code], chance))
        if row["aoe"].endswith("+"):
            onward.add((aoe, position))
    if not entries:
        raise InputError(f"{path}: no row is for a state of this scenario. Check both files.")
    return entries, onward


def _variable(cell: str, name: str, cutoff: int, place: str) -> int:
    found = _WHOLE.fullmatch(cell.replace("−", "-"))
    value = int(found[1]) if found else None
    if name[0] == "v":
        value = {"true": 1, "false": 0}.get(cell.lower(), value)
        expected, fits = "0 or 1", value in (0, 1)
    elif name[0] == "m":
        value = EMPTY if value == 0 or cell.lower() == "empty" else value
        expected, fits = (
            f"-1 for empty, or 1 to the cutoff {cutoff}",
            value in range(-1, cutoff + 1),
        )
    else:
        expected, fits = "a whole number from 1, with + for `and above`", (value or 0) > 0
    if value is None or not fits:
        raise InputError(f"{place}: {name} is {excerpt(cell)}. Write {expected}.")
    return value


def _lottery(path: PathLike, listed: list[_Entry]) -> Lottery:
    """The likeliest option first. A row that is only repeated counts once."""
    distinct = {(option, chance) for _, option, chance in listed if chance}
    ranked = sorted(distinct, key=lambda pair: (-pair[1], pair[0]))
    excess = sum((chance for _, chance in ranked), Fraction(-1))
    if abs(excess) > _ROUNDING or len(dict(ranked)) < len(ranked):
        lines = ", ".join(str(line) for line, _, _ in listed[:6])
        raise InputError(
            f"{path}, line {lines}: the probabilities of one state sum to "
            f"{float(excess + 1):.10g}. Give each state one action, or different ones whose "
            "probabilities sum to 1."
        )
    return ((ranked[0][0], ranked[0][1] - excess), *ranked[1:])
