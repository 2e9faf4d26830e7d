"""How long a check will take, estimated before it is begun. The seconds are a laptop's, roughly."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoecheck.support.errors import InputError
from aoecheck.support.limits import require_memory
from aoecheck.verification.checker import slot
from aoecheck.verification.checker.arithmetic import EXACT, FLOATS, Arithmetic
from aoecheck.verification.checker.reading import Certificate
from aoecheck.verification.checker.rules import Memory, Pattern, Rules, spans_of, subsets

# An honest certificate takes time in proportion to its length. A forged one need not.
_SECONDS_FOR_ANY_FILE = 10
SECONDS_FOR_ANY_SWEEP = 60  # That is begun only once the top layer has passed.
_SECONDS_PER_CHARACTER = 2e-3
_ORDINARY_DIGITS = 200  # Longer fractions slow every operation down.
EXACT_TERM_SECONDS = 4e-7
_FLOAT_TERM_SECONDS = 3e-9
_BRANCH_SECONDS = 1.2e-5
_OUTCOME_SECONDS = 1e-6
_EDGE_SECONDS = 2e-6
_LAYER_SECONDS = 8e-5  # however small the layer is
_BYTES_PER_TERM = 200
_BYTES_PER_EDGE = 200


@dataclass(frozen=True)
class Effort:
    """What the user asked of the checker."""

    exact: bool = False  # rationals throughout, however large the witness
    patient: bool = False  # however long it takes

    def require_time(
        self, seconds: float, certificate: Certificate, granted: float = _SECONDS_FOR_ANY_FILE
    ) -> None:
        """Refuse work that is out of all proportion to the file, beyond the seconds granted."""
        seconds *= max(1, certificate.longest_number / _ORDINARY_DIGITS)
        allowed = granted + _SECONDS_PER_CHARACTER * certificate.characters
        if seconds > allowed and not self.patient:
            raise InputError(
                f"checking it would take about {seconds:.2g} s, far more than a certificate of "
                "its length should. To wait for that, use `patient`."
            )


class Extent(NamedTuple):
    """The size of a scenario's rules, written out for one layer."""

    positions: int
    patterns: int
    choices: int
    branches: int  # of each memory and action: the ways in which its swaps can go
    outcomes: int  # and its links as well

    @property
    def _terms(self) -> int:
        """The products and sums of one step."""
        return self.positions * self.patterns + 2 * self.choices + self.outcomes

    def writing_seconds(self) -> float:
        in_turn = _BRANCH_SECONDS * (self.branches + self.patterns**2)
        return in_turn + _OUTCOME_SECONDS * (self.outcomes + self.choices)

    def layer_seconds(self, arithmetic: Arithmetic) -> float:
        if arithmetic.is_exact:
            return _LAYER_SECONDS + EXACT_TERM_SECONDS * self._terms
        slowness = 1 if arithmetic is FLOATS else 4
        return _LAYER_SECONDS + _FLOAT_TERM_SECONDS * self._terms * slowness

    def stored_seconds(self, layers: int) -> float:
        """For a witness that stores so many layers, and a slope."""
        return (layers + 1) * self.layer_seconds(EXACT)

    def edges(self) -> int:
        """Of the graph of one layer's states."""
        per_choice = max(1, self.outcomes * self.patterns // self.choices)
        return self.choices * per_choice * self.patterns

    def search_seconds(self, layers: int) -> float:
        return layers * _EDGE_SECONDS * self.edges()

    def require_room(self, searched_layers: int = 0) -> None:
        needed = _BYTES_PER_TERM * self._terms + _BYTES_PER_EDGE * self.edges() * searched_layers
        states = self.positions * max(searched_layers, 1)
        require_memory(needed, states, "Check it on a larger machine")


def extent_of(rules: Rules, memories: Iterable[Memory], patterns: Sequence[Pattern]) -> Extent:
    """Counted from which spans are held, without going through the actions."""
    visible = np.array(patterns)
    ever_visible = visible.max(axis=0).tolist()
    counts = Counter(spans_of(memory) for memory in memories)
    choices = 0
    branches = 0
    outcomes = 0
    for spans, count in counts.items():
        for swaps in subsets(slot.ready_repeaters(spans)):
            links = slot.requestable(rules.variant, ever_visible, spans, swaps)
            swap_lucks = count * 2 ** len(swaps)
            if rules.variant.always:
                kept = [span for span in spans if span[0] not in swaps and span[1] not in swaps]
                free = slot.attempted(rules.variant, kept, links)
                choices += count * len(patterns)
                branches += swap_lucks * len(patterns)
                # Swaps that succeed keep about half of those links from being attempted.
                outcomes += swap_lucks * int((2 ** (visible[:, free].sum(axis=1) / 2)).sum())
            else:
                choices += count * int((2 ** visible[:, links].sum(axis=1)).sum())
                branches += swap_lucks * 2 ** len(links)
                outcomes += swap_lucks * 3 ** len(links)  # not requested, won or lost
    return Extent(counts.total() * len(patterns), len(patterns), choices, branches, outcomes)


def model_seconds(transitions: int, witnesses: int) -> float:
    """For any MDP, once it is built."""
    return 5 * EXACT_TERM_SECONDS * transitions * witnesses
