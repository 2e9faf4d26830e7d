"""A memory as one integer, its *key*, so that arrays can sort and compare whole memories."""

from typing import NamedTuple

import numpy as np

from aoecheck.models.repeater.naming import EMPTY
from aoecheck.support.rationals import Array


class Segments(NamedTuple):
    """Both are [memory, node], for the segment that starts at the node."""

    right: Array  # the node at which it ends
    age: Array  # or EMPTY, where none starts

    def take(self, memories: Array) -> "Segments":
        return Segments(self.right[memories], self.age[memories])


class Packing:
    """A key has a digit for each node: 0 if no segment starts there, or else its length and age.
    So the empty memory is 0, and the key of a memory is the sum of those of its segments."""

    def __init__(self, links: int, cutoff: int) -> None:
        self._nodes = np.arange(links)
        self._ages = cutoff + 1
        self._radix = (links - self._nodes) * self._ages + 1
        self._place = np.cumprod(np.append(1, self._radix[:-1]))

    def segments(self, keys: Array) -> Segments:
        digit = keys[:, None] // self._place % self._radix
        extra_length, age = np.divmod(np.maximum(digit - 1, 0), self._ages)
        return Segments(self._nodes + 1 + extra_length, np.where(digit > 0, age, EMPTY))

    def keys(self, right: Array, age: Array | int) -> Array:
        """[..., node]: the key of each segment by itself."""
        extra_length = right - self._nodes - 1
        return (1 + extra_length * self._ages + age) * self._place
