"""States and actions as the numbers that an agent sees and gives."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from aoecheck.models.policy import State
from aoecheck.models.repeater.naming import EMPTY, Action
from aoecheck.studies.simulation.allowed import AllowedActions
from aoecheck.studies.simulation.game import Game
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.rationals import Array

_MOST_NUMBERED_SWITCHES = 11  # six links, or 2,048 actions
Mask = Array | tuple[Array, ...]  # as `action_space.sample` takes it


class Encoding:
    """An action is a row of switches: one for each link's request, unless requests are automatic,
    then one for each repeater's swap. On a short chain that row is read as one binary number, with
    the first switch as the lowest bit."""

    def __init__(self, game: Game, steady_aoe: int) -> None:
        self._game = game
        self.steady_aoe = steady_aoe
        self._request_switches = 0 if game.forced_requests else game.links
        self._switches = self._request_switches + game.links - 1
        self.is_numbered = self._switches <= _MOST_NUMBERED_SWITCHES
        self.action_space: spaces.Space[Any] = spaces.MultiDiscrete([2] * self._switches)
        if self.is_numbered:
            self.action_space = spaces.Discrete(2**self._switches)

    @cached_property
    def observation_space(self) -> spaces.Box:
        scenario = self._game.scenario
        links = scenario.links
        ranges = [(0, 1)] * links + [(0, links - 1)] * links + [(EMPTY, scenario.cutoff)] * links
        ranges.append((0, self.steady_aoe))
        if scenario.schedule:
            ranges.append((0, scenario.schedule.slots))
        low, high = np.array(ranges).T
        return spaces.Box(low, high, dtype=np.int64)

    def observation(self, state: State) -> Array:
        lengths = [0] * self._game.links
        ages = [EMPTY] * self._game.links
        for left, right, age in state.segments:
            lengths[left - 1] = right - left
            ages[left - 1] = age
        clock = [] if self._game.scenario.schedule is None else [state.slot]
        aoe = min(state.aoe, self.steady_aoe)
        return np.array([*state.visible, *lengths, *ages, aoe, *clock], dtype=np.int64)

    def allowed(self, state: State) -> AllowedActions:
        """Even for a state that a user has made."""
        if len(state.visible) != self._game.links:
            raise InputError(
                f"the agent is for {self._game.links} links, not {len(state.visible)}. Make its "
                "environment from a chain of this length."
            )
        if isinstance(state.actions, AllowedActions):
            return state.actions
        visible = sum(1 << link for link, seen in enumerate(state.visible) if seen)
        memory = sorted((left - 1, right - 1, age) for left, right, age in state.segments)
        return AllowedActions(self._game, visible, tuple(memory))

    def mask(self, allowed: AllowedActions) -> Mask:
        if self.is_numbered:
            mask = np.zeros(2**self._switches, dtype=np.int8)
            mask[[self._number(action) for action in allowed.every_action()]] = 1
            return mask
        swaps = tuple(node - 1 for node in allowed.swappable)
        requests = tuple(link - 1 for link in allowed.requestable())
        rows = np.ones((self._switches, 2), dtype=np.int8)
        rows[:, 1] = self.encoded(Action(swaps, requests))
        return tuple(rows)

    def encoded(self, action: Action) -> int | Array:
        number = self._number(action)
        return number if self.is_numbered else (number >> np.arange(self._switches)) & 1

    def _number(self, action: Action) -> int:
        swaps = [self._request_switches + node - 1 for node in action.swaps]
        return sum(1 << switch for switch in (*action.requests, *swaps))

    def decoded(self, given: Any) -> Action:
        number = self._checked_number(given)
        on = [switch for switch in range(self._switches) if number >> switch & 1]
        first_swap = self._request_switches
        return Action(
            swaps=tuple(switch - first_swap + 1 for switch in on if switch >= first_swap),
            requests=tuple(switch for switch in on if switch < first_swap),
        )

    def _checked_number(self, given: Any) -> int:
        plain = given.tolist() if hasattr(given, "tolist") else given
        if self.is_numbered:
            if isinstance(plain, numbers.Integral) and 0 <= int(plain) < 2**self._switches:
                return int(plain)
            expected = f"a whole number from 0 to {2**self._switches - 1}"
        else:
            is_row = isinstance(plain, list | tuple) and len(plain) == self._switches
            if is_row and all(switch in (0, 1) for switch in plain):
                return sum(1 << place for place, switch in enumerate(plain) if switch)
            expected = f"{self._switches} switches, each 0 or 1"
        raise InputError(f"{excerpt(given)} is not in the action space. Give {expected}.")

    def as_function(self, agent: Callable[..., Any]) -> Callable[[State], Any]:
        """The agent as a function of a `State`, which does just what it would do in `step`."""
        takes_mask = _takes_mask(agent)

        def policy(state: State) -> str | dict[str, Any]:
            allowed = self.allowed(state)
            observation = self.observation(state)
            answer = agent(observation, self.mask(allowed)) if takes_mask else agent(observation)
            if not isinstance(answer, Mapping):
                return self._name(allowed, answer)
            chances: dict[str, Any] = {}
            for action, chance in answer.items():
                name = self._name(allowed, action)
                chances[name] = chances.get(name, 0) + chance
            return chances

        return policy

    def _name(self, allowed: AllowedActions, given: Any) -> str:
        return allowed.nearest(self.decoded(given)).name(self._game.links)


def _takes_mask(agent: Callable[..., Any]) -> bool:
    """Whether it needs a second argument, or has one that is named for a mask."""
    try:
        parameters = list(inspect.signature(agent).parameters.values())
    except (TypeError, ValueError):
        return False
    if len(parameters) < 2 or parameters[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return parameters[1].default is inspect.Parameter.empty or "mask" in parameters[1].name
