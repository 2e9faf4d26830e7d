"""Sparse Gaussian elimination in exact rationals. The libraries only offer the dense kind."""

import heapq
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.support.errors import SolverError
from aoecheck.support.limits import allowed_bytes
from aoecheck.support.rationals import Array

_BYTES_PER_ENTRY = 200


def solve_exactly(
    entries: Iterable[tuple[int, int, Any]], right: Array, last: Array, deadline: float
) -> Array:
    """Solve A x = right, where A is the sum of `entries` (row, column, value).

    Pivots are on the diagonal, least fill first, and those in the mask `last` come last. That
    never meets a zero if A without them is I - P for a chain that is sure to leave.
    """
    rows: list[dict[int, Any]] = [{} for _ in right]
    users: list[set[int]] = [set() for _ in right]
    for row, column, value in entries:
        rows[row][column] = rows[row].get(column, 0) + value
        users[column].add(row)
    values = [mpq(value) for value in right]

    def priority(pivot: int) -> tuple[bool, int, int]:
        return bool(last[pivot]), (len(rows[pivot]) - 1) * (len(users[pivot]) - 1), pivot

    queue = [priority(pivot) for pivot in range(len(rows))]
    heapq.heapify(queue)
    order = []
    room = allowed_bytes()
    while queue:
        promised = heapq.heappop(queue)
        if (current := priority(pivot := promised[2])) > promised:
            heapq.heappush(queue, current)
            continue
        diagonal = rows[pivot].pop(pivot, 0)
        if not diagonal:
            raise SolverError("a linear system has no single solution.")
        solved = rows[pivot] = {column: v / diagonal for column, v in rows[pivot].items()}
        values[pivot] /= diagonal
        room -= len(solved) * (_BYTES_PER_ENTRY + diagonal.denominator.bit_length() // 2)
        for column in solved:
            users[column].discard(pivot)
        for user in users[pivot] - {pivot}:
            if room < 0 or time.monotonic() > deadline:
                raise SolverError(
                    "exact arithmetic did not finish within the limits. "
                    "Raise `timeout` or `max_memory`, or use a smaller model."
                )
            target = rows[user]
            factor = target.pop(pivot)
            values[user] -= factor * values[pivot]
            for column, value in solved.items():
                target[column] = target.get(column, 0) - factor * value
                users[column].add(user)
        order.append(pivot)
    for pivot in reversed(order):
        values[pivot] -= sum(value * values[column] for column, value in rows[pivot].items())
    return np.array(values, dtype=object)
