"""States as rows of integers, one column for each variable."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from aoecheck.models.languages.batch import Columns
from aoecheck.models.languages.network import StateVariable
from aoecheck.models.languages.operators import Type
from aoecheck.models.languages.values import Values
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.support.rationals import Array


class Layout:
    def __init__(self, variables: Sequence[StateVariable]) -> None:
        self.variables = variables
        self.place = {variable.name: place for place, variable in enumerate(variables)}
        self.width = max(len(variables), 1)
        self._sizes = [max(abs(variable.low), abs(variable.high)) for variable in variables]
        self.dtype = np.min_scalar_type(-1 - max(self._sizes, default=0))

    def blank(self, count: int) -> Array:
        return np.zeros((count, self.width), dtype=self.dtype)

    def values(self, states: Array) -> dict[str, Values]:
        return {
            name: Values(states[:, place], size=self._sizes[place])
            for name, place in self.place.items()
        }

    def columns(self, states: Array) -> Columns:
        return Columns(self.values(states), lambda row: self.name(states[row]))

    def by_variable(self, states: Array) -> dict[str, Array]:
        return {
            variable.name: column.astype(bool if variable.type is Type.BOOL else int)
            for variable, column in zip(self.variables, states.T, strict=False)
        }

    def name(self, state: Array) -> str:
        columns = self.by_variable(state[np.newaxis])
        return valuation_text({name: column.item() for name, column in columns.items()})


class StateTable:
    """Numbers states in the order in which they are first added."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows = layout.blank(0)
        self._numbers: defaultdict[bytes, int] = defaultdict(itertools.count().__next__)

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def states(self) -> Array:
        return self._rows[: len(self)]

    def add(self, states: Array) -> Array:
        """The number of each state, whether it is new or not."""
        states = np.ascontiguousarray(states)
        keys = states.view(f"V{states.itemsize * states.shape[1]}").ravel().tolist()
        numbers = np.fromiter(map(self._numbers.__getitem__, keys), np.int64, len(keys))
        if len(self) > len(self._rows):
            self._rows = np.concatenate([self._rows, self._layout.blank(len(self))])
        self._rows[numbers] = states
        return numbers


def groups(keys: Array) -> list[tuple[int, Array]]:
    """Each key that occurs, with the places at which it does."""
    if not len(keys):
        return []
    order = keys.argsort(kind="stable")
    ordered = keys[order]
    starts = [0, *((ordered[1:] != ordered[:-1]).nonzero()[0] + 1).tolist()]
    spans = itertools.pairwise([*starts, len(keys)])
    return [(int(ordered[start]), order[start:end]) for start, end in spans]
