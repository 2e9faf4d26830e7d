"""One option for each layer and position, kept as the few places where it changes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoecheck.support.rationals import Array

OPTION = np.int16
INDEX = np.int32


class Changes(NamedTuple):
    """In each `layer`, a `position` takes the option `after`, where the one below has `before`."""

    layer: Array
    position: Array
    before: Array
    after: Array

    @classmethod
    def joined(cls, parts: Iterable["Changes"]) -> "Changes":
        none = cls(np.empty(0, INDEX), np.empty(0, INDEX), np.empty(0, OPTION), np.empty(0, OPTION))
        columns = zip(none, zip(none, *parts, strict=True), strict=True)
        return cls(*(np.concatenate(column, dtype=kind.dtype) for kind, column in columns))

    @classmethod
    def between(cls, below: Array, above: Array, layer: int) -> "Changes":
        """Where the options `above`, which are those of `layer`, differ from the ones `below`."""
        position = np.flatnonzero(below != above)
        return cls(np.full(len(position), layer), position, below[position], above[position])

    def part(self, chosen: slice | Array) -> "Changes":
        return Changes(*(column[chosen] for column in self))


class Starts(NamedTuple):
    """Each run's position, first layer and option, by position and then by layer."""

    position: Array
    layer: Array
    option: Array


@dataclass(frozen=True, eq=False)
class Runs:
    """A position's option seldom changes from one layer to the next, so this is far smaller than
    a table. It can be read upwards from `lowest`, or downwards from `highest`."""

    layers: int
    lowest: Array  # by position: the option in layer 0
    highest: Array  # and in the last layer
    changes: Changes  # by rising layer

    @classmethod
    def constant(cls, options: Array, layers: int = 1) -> "Runs":
        options = options.ravel().astype(OPTION)
        return cls(layers, options, options, Changes.joined([]))

    @classmethod
    def from_pieces(cls, pieces: Iterable[tuple[int, Array]]) -> "Runs":
        """From rising layers, each with the options that hold from there on. The first is 0."""
        parts = []
        remaining = iter(pieces)
        layer, options = next(remaining)
        lowest = below = options.ravel().astype(OPTION)
        for layer, options in remaining:
            above = options.ravel().astype(OPTION)
            parts.append(Changes.between(below, above, layer))
            below = above
        return cls(layer + 1, lowest, below, Changes.joined(parts))

    @classmethod
    def from_starts(cls, starts: Starts, layers: int) -> "Runs":
        """Every position needs a start in layer 0. They may come in any order, and of two in one
        place the later counts."""
        keys = starts.position.astype(np.int64) * layers + starts.layer
        keys, from_the_end = np.unique(keys[::-1], return_index=True)
        option = starts.option[::-1][from_the_end].astype(OPTION)
        position, layer = np.divmod(keys, layers)
        is_first = layer == 0
        before = np.roll(option, 1)
        changed = np.flatnonzero(~is_first & (option != before))
        changed = changed[np.argsort(layer[changed], kind="stable")]
        changes = Changes.joined([Changes(layer, position, before, option).part(changed)])
        return cls(layers, option[is_first], option[np.roll(is_first, -1)], changes)

    @property
    def settled(self) -> int:
        """The first layer from which nothing changes."""
        return int(self.changes.layer[-1]) if len(self.changes.layer) else 0

    @cached_property
    def first_change(self) -> Array:
        """By layer, and for one past the last: how many changes come before it."""
        return np.searchsorted(self.changes.layer, np.arange(self.layers + 1, dtype=INDEX))

    def at(self, layer: int) -> Array:
        """By position: the options of one layer, in a new array."""
        options = self.highest.copy()
        above = self.changes.part(slice(self._changes_up_to(layer), None))
        # Of several assignments to one place the last stays, so the lowest change goes last.
        options[above.position[::-1].astype(np.intp)] = above.before[::-1].copy()
        return options

    def _changes_up_to(self, layer: int) -> int:
        return int(np.searchsorted(self.changes.layer, INDEX(min(layer, self.layers)), "right"))

    @cached_property
    def starts(self) -> Starts:
        position = np.append(np.arange(len(self.lowest), dtype=INDEX), self.changes.position)
        layer = np.append(np.zeros(len(self.lowest), dtype=INDEX), self.changes.layer)
        order = np.argsort(position, kind="stable")
        option = np.append(self.lowest, self.changes.after)
        return Starts(position[order], layer[order], option[order])

    @cached_property
    def _keys(self) -> Array:
        return self.starts.position.astype(np.int64) * self.layers + self.starts.layer

    def lookup(self, layers: Array | int, positions: Array | int) -> Array:
        """The option in each of these places."""
        keys = np.int64(self.layers) * positions + layers
        return self.starts.option[self._keys.searchsorted(keys, "right") - 1]

    def table(self) -> Array:
        """[layer, position], which can be very large."""
        table = np.empty((self.layers, len(self.lowest)), dtype=OPTION)
        table[:] = self.highest
        options = self.lowest.copy()
        for layer in range(self.settled):
            here = slice(*self.first_change[layer : layer + 2])
            options[self.changes.position[here]] = self.changes.after[here]
            table[layer] = options
        return table

    def window(self, first: int, layers: int) -> "Runs":
        """So many layers from `first` on. Beyond either end, the nearest layer holds."""
        last = first + layers - 1
        kept = self.changes.part(slice(self._changes_up_to(first), self._changes_up_to(last)))
        shifted = kept._replace(layer=kept.layer - first) if first else kept
        return Runs(layers, self.at(first), self.at(last), shifted)

    def topped(self, options: Array, layers: int) -> "Runs":
        """So many layers, with `options` in the last one and in any that are new."""
        kept = min(self.layers, layers - 1)
        if kept == 0:
            return Runs.constant(options, layers)
        below = self.window(0, kept)
        changes = Changes.joined([below.changes, Changes.between(below.highest, options, kept)])
        return replace(below, layers=layers, highest=options.astype(OPTION), changes=changes)

    def overridden(self, layers: Array, positions: Array, options: Array) -> "Runs":
        """With other options in these single places."""
        goes_on = layers + 1 < self.layers
        resumed = Starts(
            positions[goes_on],
            layers[goes_on] + 1,
            self.lookup(layers[goes_on] + 1, positions[goes_on]),
        )
        columns = zip(self.starts, resumed, Starts(positions, layers, options), strict=True)
        return Runs.from_starts(Starts(*map(np.concatenate, columns)), self.layers)
