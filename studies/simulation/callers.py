"""Asking a function what it does in a state, and checking its answer."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any

from aoecheck.models.policy import Lottery, State
from aoecheck.studies.simulation.allowed import AllowedActions
from aoecheck.studies.simulation.game import REMEMBERED, Game, Memory
from aoecheck.support.decimals import probability
from aoecheck.support.errors import InputError, excerpt

_ROUNDING = Fraction(1, 10**6)  # A network's softmax in float32 misses 1 by about this much.
_NEGLIGIBLE = Fraction(1, 10**18)

Choice = int | Lottery  # `Action.code`; or codes with their chances, the likeliest first


@dataclass(frozen=True)
class PolicyFunction:
    """A user's function of a `State`. From `steady_aoe` on, if given, it is shown that AoE."""

    function: Callable[[State], Any]
    name: str
    steady_aoe: int | None = None

    def __call__(self, state: State) -> Any:
        if self.steady_aoe and state.aoe > self.steady_aoe:
            state = replace(state, aoe=self.steady_aoe)
        return self.function(state)


class Caller:
    """Shows a function the states of one game."""

    def __init__(self, game: Game, policy: PolicyFunction) -> None:
        self._policy = policy
        self._allowed = lru_cache(REMEMBERED)(lambda *position: AllowedActions(game, *position))
        self._state = lru_cache(REMEMBERED)(self.state)

    def state(
        self, visible: int, memory: Memory, aoe: int, clock: int, kind: type[State] = State
    ) -> State:
        return self._allowed(visible, memory).state(aoe, clock, kind)

    def ask(self, visible: int, memory: Memory, aoe: int, clock: int) -> Choice:
        return self.choice(self._state(visible, memory, aoe, clock))

    def choice(self, state: State) -> Choice:
        try:
            answer = self._policy.function(state)
        except Exception as error:
            raise self.complaint(state, f"failed{raised_at(error)}", described(error)) from error
        if isinstance(answer, str):
            return self._code(state, answer)
        if isinstance(answer, Mapping):
            return self._lottery(state, answer)
        remedy = "Return a name from state.actions, or a dict of such names and their chances."
        raise self.complaint(state, f"returned {excerpt(answer)}", f"that is no action. {remedy}")

    def complaint(self, state: State, deed: str, why: str) -> InputError:
        return InputError(f"{self._policy.name} {deed} in the state ({state_text(state)}): {why}")

    def _code(self, state: State, name: object) -> int:
        allowed = state.actions
        assert isinstance(allowed, AllowedActions)
        code = allowed.code(name) if isinstance(name, str) else None
        if code is None:
            why = f"that is not allowed there. {allowed.remedy()}"
            raise self.complaint(state, f"chose {excerpt(name, 200)}", why)
        return code

    def _lottery(self, state: State, answer: Mapping[Any, Any]) -> Choice:
        chances: dict[int, Fraction] = {}
        for name, given in answer.items():
            try:
                chance = _chance(str(given))
            except InputError as error:
                raise self.complaint(state, f"chose {excerpt(name)}", str(error)) from None
            if chance >= _NEGLIGIBLE:
                code = self._code(state, name)
                chances[code] = chances.get(code, 0) + chance
        total = sum(chances.values(), Fraction(0))
        if abs(total - 1) > _ROUNDING:
            why = f"they sum to {float(total):.10g}. Make them sum to 1."
            raise self.complaint(state, "gave chances", why)
        (likeliest, most), *others = sorted(chances.items(), key=lambda pair: (-pair[1], pair[0]))
        return ((likeliest, most + 1 - total), *others) if others else likeliest


@lru_cache(maxsize=1024)
def _chance(text: str) -> Fraction:
    return probability(text, "its chance")


def state_text(state: State) -> str:
    """In the words of the function's own argument."""
    slot = "" if state.slot is None else f", slot={state.slot}"
    visible = tuple(map(int, state.visible))
    return f"visible={visible}, segments={state.segments}, aoe={state.aoe}{slot}"


def described(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {excerpt(error, 300)}".removesuffix(": ")


def raised_at(error: BaseException) -> str:
    """The line of the function that was called, which is the frame after our own."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    if not frames or isinstance(error, InputError):
        return ""
    own = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    return f" at line {own.lineno} of {Path(own.filename).name},"
