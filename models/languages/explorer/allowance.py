"""The time and the memory that exploring a model may take."""

import time

from aoecheck.support.errors import InputError, SolverError
from aoecheck.support.limits import allowed_bytes, limit_text

# What solving and proving take, beside which exploring is cheap.
_BYTES_PER_STATE = 1000
_BYTES_PER_VARIABLE = 24
_BYTES_PER_MOVE = 300


class Allowance:
    def __init__(self, name: str, variables: int, seconds: float) -> None:
        self._name = name
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds
        self._bytes = allowed_bytes()
        self._per_state = _BYTES_PER_STATE + _BYTES_PER_VARIABLE * variables
        self.most_moves = self._bytes / (_BYTES_PER_MOVE + _BYTES_PER_VARIABLE * variables)

    def require_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise SolverError(
                f"{self._name}: its states were not all found in {self._seconds:.3g} s. Raise "
                "`timeout`, or use smaller constants."
            )

    def require(self, states: int, moves: float, digit_bytes: int = 0) -> None:
        if states * self._per_state + moves * _BYTES_PER_MOVE + digit_bytes > self._bytes:
            raise self.too_large(states, moves)
        self.require_time()

    def too_large(self, states: int, moves: float) -> InputError:
        return InputError(
            f"{self._name}: too large: it has at least {states:,} state(s) and {moves:.3g} "
            f"transitions, and the memory limit is {limit_text()}. Use smaller constants or "
            "ranges, or lift the limit with `max_memory=GB`."
        )
