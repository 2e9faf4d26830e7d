"""Playing a policy slot by slot."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from aoecheck.models.policy import Lottery
from aoecheck.studies.simulation.callers import Choice
from aoecheck.studies.simulation.draws import Draws
from aoecheck.studies.simulation.game import NO_DELIVERY, REMEMBERED, Game, Memory
from aoecheck.studies.simulation.tally import Played

Decide = Callable[[int, Memory, int, int], Choice]  # from the visibility, memory, AoE and clock


class Player(ABC):
    """Holds the memory and the AoE of one repeater chain."""

    def __init__(self, game: Game, name: str, steady_aoe: int | None) -> None:
        self.game = game
        self.scenario = game.scenario
        self.name = name
        self.steady_aoe = steady_aoe
        self.memory: Memory = ()
        self._first_aoe = game.first_aoe(steady_aoe)
        self.aoe = self._first_aoe

    def restart(self) -> None:
        self.memory = ()
        self.aoe = self._first_aoe

    def idle(self, slots: int) -> None:
        """Let slots pass in which nothing is held or visible."""
        self.aoe = min(self.aoe + slots, self.game.cap)

    @abstractmethod
    def play(self, draws: Draws, until_delivery: bool = False) -> Played: ...


class DrawingPlayer(Player):
    """One whose policy may leave its action to chance."""

    def __init__(self, game: Game, name: str, steady_aoe: int | None, seed: int) -> None:
        super().__init__(game, name, steady_aoe)
        # Apart from the sky's, so that drawing an action changes no slot's luck.
        self._random = np.random.default_rng([seed, 1])

    def action_code(self, choice: Choice, visible: int) -> int:
        """With any forced requests."""
        code = self._drawn(choice) if isinstance(choice, tuple) else choice
        return code | visible & self.game.forced_requests

    def _drawn(self, lottery: Lottery) -> int:
        draw = self._random.random()
        for code, chance in lottery:
            draw -= float(chance)
            if draw < 0:
                return code
        return lottery[0][0]


class PlainPlayer(DrawingPlayer):
    """Plays any policy, and asks it in every slot."""

    def __init__(
        self, game: Game, name: str, steady_aoe: int | None, decide: Decide, seed: int
    ) -> None:
        super().__init__(game, name, steady_aoe, seed)
        self._decide = decide
        self._after = lru_cache(REMEMBERED)(game.after)

    def play(self, draws: Draws, until_delivery: bool = False) -> Played:
        steady = self.steady_aoe or self.game.cap
        aoes = []
        deliveries = []
        for visible, luck, clock, handover in draws:
            choice = self._decide(visible, self.memory, min(self.aoe, steady), clock)
            code = self.action_code(choice, visible)
            memory, delivered = self._after(self.memory, code, luck & code)
            self.memory = () if handover else memory
            self.aoe = self.game.next_aoe(self.aoe, delivered)
            aoes.append(self.aoe)
            if delivered != NO_DELIVERY:
                deliveries.append(delivered)
                if until_delivery:
                    break
        return Played(np.array(aoes), deliveries)
