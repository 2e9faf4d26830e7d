"""Strips: runs of consecutive memories that share a stencil, found in the kernel's matrices.

Within a strip every memory has the same options with the same chances, and each outcome leads
either to one fixed place or to a place that moves along with the memory. So a strip's arithmetic
runs over whole slices, which the processor does several at a time. With two links, a strip is
nearly every age of one link at one age of the other.
"""

import numpy as np

from aoecheck.solvers.renewal.loops import Tables, compiled, inlined
from aoecheck.support.rationals import Array

LONGEST = 512  # so that a strip's working arrays stay in the fastest cache
WIDEST = 16  # the most options that one position of a strip may allow
SHORTEST = 8  # Fewer memories are quicker one by one.


def find_strips(tables: Tables) -> Array:
    """Where each strip begins, and the last one ends. A reset's memory is a strip of its own,
    since only such memories have their values written out."""
    memories = len(tables.option_count)
    is_alone = np.zeros(memories, dtype=bool)
    if len(tables.allowed) > WIDEST:
        is_alone = tables.allowed.sum(axis=0).max(axis=1) > WIDEST
    is_alone[tables.reset_memory] = True
    edges = np.zeros(memories + 1, dtype=np.intp)
    return edges[: _fill_edges(tables, is_alone, SHORTEST, edges) + 1].copy()


@compiled
def _fill_edges(tables: Tables, is_alone: Array, shortest: int, edges: Array) -> int:
    memories = len(is_alone)
    strips = 0
    while edges[strips] < memories:
        first = edges[strips]
        end = first + 1
        limit = end if is_alone[first] else min(first + LONGEST, memories)
        while end < limit and not is_alone[end] and _continues(tables, first, end):
            end += 1
        strips += 1
        edges[strips] = end if end - first >= shortest else first + 1
    return strips


@inlined
def _continues(tables: Tables, first: int, memory: int) -> bool:
    options, memories, patterns = tables.allowed.shape
    fits = True
    for option in range(options):
        for pattern in range(patterns):
            fits &= (
                tables.allowed[option, first, pattern] == tables.allowed[option, memory, pattern]
            )
        choice = option * memories + first
        fits = fits and _in_line(tables, choice, memory - first)
        if not fits:
            break
    return fits


@inlined
def _in_line(tables: Tables, choice: int, distance: int) -> bool:
    """Whether a later row carries on what the row `choice` and the next one begin."""
    first = np.intp(tables.first_outcome[choice])
    length = np.intp(tables.first_outcome[choice + 1]) - first
    later = np.intp(tables.first_outcome[choice + distance])
    fits = np.intp(tables.first_outcome[choice + distance + 1]) - later == length
    for place in range(length if fits else 0):
        target = np.intp(tables.target[first + place])
        stride = np.intp(tables.target[first + length + place]) - target
        fits &= stride == 0 or stride == 1
        fits &= tables.target[later + place] == target + stride * distance
        fits &= tables.chance[later + place] == tables.chance[first + place]
    return fits
