"""Playing a policy slot by slot."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from aoecheck.models.policy import Lottery
from aoecheck.studies.simulation.callers import Choice
from aoecheck.studies.simulation.draws import Draws
from aoecheck.studies.simulation.game import NO_DELIVERY, REMEMBERED, Game, Memory
from aoecheck.studies.simulation.tally import Played

Decide = Callable[[int, Memory, int, int], Choice]  # from the visibility, memory, AoE and clock


class Player:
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

    def play(self, draws: Draws, until_delivery: bool = False) -> Played:
        raise NotImplementedError


class PlainPlayer(Player):
    """Plays any policy. On a short chain slots repeat, so their outcomes are remembered."""

    def __init__(
        self, game: Game, name: str, steady_aoe: int | None, decide: Decide, seed: int
    ) -> None:
        super().__init__(game, name, steady_aoe)
        self._decide = decide
        self._after = lru_cache(REMEMBERED)(game.after)
        # Apart from the sky's, so that drawing an action changes no slot's luck.
        self._random = np.random.default_rng([seed, 1])

    def play(self, draws: Draws, until_delivery: bool = False) -> Played:
        # This loop is the simulator's whole cost, so it reads only local names.
        decide = self._decide
        after = self._after
        forced = self.game.forced_requests
        next_aoe = self.game.next_aoe
        steady = self.steady_aoe or self.game.cap
        memory = self.memory
        aoe = self.aoe
        aoes = []
        deliveries = []
        for visible, luck, clock, handover in draws:
            choice = decide(visible, memory, aoe if aoe < steady else steady, clock)
            code = self._drawn(choice) if isinstance(choice, tuple) else choice
            code |= visible & forced
            memory, delivered = after(memory, code, luck & code)
            if handover:
                memory = ()
            aoe = next_aoe(aoe, delivered)
            aoes.append(aoe)
            if delivered != NO_DELIVERY:
                deliveries.append(delivered)
                if until_delivery:
                    break
        self.memory = memory
        self.aoe = aoe
        return Played(np.array(aoes), deliveries)

    def _drawn(self, lottery: Lottery) -> int:
        draw = self._random.random()
        for code, chance in lottery:
            draw -= float(chance)
            if draw < 0:
                return code
        return lottery[0][0]
