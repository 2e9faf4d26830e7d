"""An MDP that ends at some of its states, for questions about a total cost."""

from dataclasses import dataclass, replace

import numpy as np

from aoecheck.models.mdp.components import with_sink
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.rationals import Array


@dataclass(frozen=True, eq=False)
class Stopped:
    """In `mdp`, the stops of `whole` are one last, absorbing state. The others keep their order."""

    whole: Mdp
    is_stop: Array  # by state of `whole`
    mdp: Mdp

    @classmethod
    def at(cls, whole: Mdp, is_stop: Array) -> "Stopped":
        sink = int((~is_stop).sum())
        number = np.where(is_stop, sink, np.cumsum(~is_stop) - 1)
        rows = np.flatnonzero(~is_stop[whole.row_state])
        matrix = whole.transitions.take_rows(rows)
        matrix = replace(matrix, indices=number[matrix.indices])
        mdp, _ = with_sink(number[whole.row_state[rows]], matrix, stoppers=np.array([sink]))
        return cls(whole, is_stop, replace(mdp, initial=number[whole.initial]))

    def cost(self, by_whole_row: Array) -> Array:
        """By row. It costs nothing to have stopped."""
        kept = by_whole_row[~self.is_stop[self.whole.row_state]]
        return np.append(kept, np.zeros(1, dtype=kept.dtype))

    def whole_rows(self, rows: Array) -> Array:
        """A row for each state of `mdp`, as a row for each state of `whole`."""
        places = rows - self.mdp.first_row[:-1]
        chosen = self.whole.first_row[:-1].copy()
        chosen[~self.is_stop] += places[:-1]
        return chosen
