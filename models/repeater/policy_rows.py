"""The cells of a policy's CSV, read as what they say of a scenario's states."""

import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import EMPTY, variable_names
from aoecheck.models.repeater.policy_table import action_names
from aoecheck.support.decimals import probability
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.tables import Table, column_name

ONWARD = 2**31 - 2  # the last AoE of a row that has no end
_WHOLE = re.compile(r"(-?\d{1,9})(?:[.,]0*)?")
_RANGE = re.compile(r"(\d{1,9}) ?(?:\.\.|…) ?(\d{1,9})")


class Row(NamedTuple):
    position: int
    low: int  # the first AoE for which it holds
    high: int  # and the last
    line: int
    option: int
    chance: Fraction


class _BadCell(Exception):
    """Its text says what is wrong, but not where."""


def read_rows(path: str, table: Table, kernel: Kernel) -> Iterator[Row]:
    """Rows for states that the scenario's probabilities rule out are passed over."""
    reader = _CellReader(kernel)
    state_columns = [table.header.index(name) for name in reader.names]
    aoe_column = table.header.index("aoe")
    action_column = table.header.index("action")
    chance_column = table.header.index("probability") if "probability" in table.header else None
    for line, cells in table.rows:
        try:
            position = reader.position([cells[column] for column in state_columns])
            low, high = _ages(cells[aoe_column])
            if position is None:
                continue
            option = reader.option(cells[action_column], position, low)
            chance = _chance("" if chance_column is None else cells[chance_column])
        except _BadCell as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        yield Row(position, low, high, line, option, chance)


def state_text(kernel: Kernel, position: int, aoe: int) -> str:
    values = [*kernel.valuations(np.array([position]))[0].tolist(), aoe]
    return valuation_text(dict(zip(variable_names(kernel.scenario.links), values, strict=True)))


class _CellReader:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.names = variable_names(kernel.scenario.links)[:-1]
        self._patterns = {pattern: number for number, pattern in enumerate(kernel.sky.patterns)}
        self._memories = {tuple(ages): number for number, ages in enumerate(kernel.ages.tolist())}
        self._action_names = action_names(kernel)
        self._values: dict[tuple[str, str], int] = {}  # by column and cell
        self._options: dict[tuple[bytes, bytes], dict[str, int]] = {}

    def position(self, cells: Sequence[str]) -> int | None:
        values = tuple(map(self._value, self.names, cells))
        links = self._kernel.scenario.links
        pattern = self._patterns.get(values[:links])
        memory = self._memories.get(values[links:])
        if pattern is None or memory is None:
            return None
        return memory * len(self._patterns) + pattern

    def _value(self, name: str, cell: str) -> int:
        if (name, cell) not in self._values:
            is_visibility = name.startswith("v")
            self._values[name, cell] = _flag(name, cell) if is_visibility else self._age(name, cell)
        return self._values[name, cell]

    def _age(self, name: str, cell: str) -> int:
        scenario = self._kernel.scenario
        age = EMPTY if cell.lower() == "empty" else _whole(cell)
        if age is None or not EMPTY <= age <= scenario.cutoff:
            raise _BadCell(
                f"{name} is {excerpt(cell)}. Write -1 for empty, or {scenario.fresh_age} to the "
                f"cutoff {scenario.cutoff}."
            )
        return age if age >= scenario.fresh_age else EMPTY

    def option(self, cell: str, position: int, aoe: int) -> int:
        options = self._options_by_name(position)
        option = options.get(cell if cell in options else column_name(cell))
        if option is None:
            raise _BadCell(
                f"the action {excerpt(cell)} is not allowed in the state "
                f"{state_text(self._kernel, position, aoe)}. Choose from: {', '.join(options)}."
            )
        return option

    def _options_by_name(self, position: int) -> dict[str, int]:
        memory, pattern = divmod(position, len(self._patterns))
        codes = self._kernel.actions[:, memory]
        allowed = self._kernel.allowed[:, memory, pattern]
        kind = (codes.tobytes(), allowed.tobytes())
        if kind not in self._options:
            options = np.flatnonzero(allowed).tolist()
            self._options[kind] = {self._action_names[codes[each]]: each for each in options}
        return self._options[kind]


def _whole(cell: str) -> int | None:
    found = _WHOLE.fullmatch(cell.replace("−", "-"))
    return int(found[1]) if found else None


def _flag(name: str, cell: str) -> int:
    value = {"true": 1, "false": 0}.get(cell.lower(), _whole(cell))
    if value is None or value not in (0, 1):
        raise _BadCell(f"{name} is {excerpt(cell)}. Write 0 or 1.")
    return value


def _ages(cell: str) -> tuple[int, int]:
    """The first and the last AoE of `7`, `3..11` or `12+`."""
    if found := _RANGE.fullmatch(cell):
        low = int(found[1])
        high = int(found[2])
    else:
        low = _whole(cell.removesuffix("+")) or 0
        high = ONWARD if cell.endswith("+") else low
    if not 0 < low <= high:
        raise _BadCell(
            f"aoe is {excerpt(cell)}. Write a whole number from 1, a range such as 3..11, or 12+ "
            "for 12 and above."
        )
    return low, high


@lru_cache(maxsize=1024)
def _chance(cell: str) -> Fraction:
    try:
        return probability(cell.replace(",", ".") or "1", "probability")
    except InputError as error:
        raise _BadCell(error) from None
