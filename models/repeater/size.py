"""How large a scenario is, worked out before anything is built."""

from dataclasses import dataclass
from functools import cache

from aoecheck.models.repeater.key_values import MOST_LINKS, MOST_SIMULATED_LINKS
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.sky import build_sky
from aoecheck.support.errors import InputError
from aoecheck.support.limits import allowed_bytes, require_memory

# Peak bytes, measured and rounded up.
_PER_OUTCOME = 150
_PER_CHOICE = 100
_PER_LAYERED_STATE = 30
_PER_FLAT_TRANSITION = 200
_SMALLER = "Lower cutoff or max_age (`max_age=None` is often far smaller), use fewer links"


@dataclass(frozen=True)
class Size:
    """Estimates from above, for one layer of the AoE."""

    memories: int
    patterns: int
    sky_transitions: int
    links: int

    @property
    def layer_states(self) -> int:
        return self.memories * self.patterns

    @property
    def outcomes(self) -> int:
        return self.memories * 3**self.links * 3 // 2

    def _layered_bytes(self, layers: int) -> int:
        choices = self.layer_states * int(2.62**self.links * 0.75)
        kernel = self.outcomes * _PER_OUTCOME + choices * _PER_CHOICE
        return kernel + self.layer_states * layers * _PER_LAYERED_STATE

    def fits_layers(self, layers: int) -> bool:
        return self._layered_bytes(layers) <= allowed_bytes()

    def require_layers(self, layers: int) -> None:
        """Refuse a kernel with so many layers of values, if it would not fit."""
        require_memory(self._layered_bytes(layers), self.layer_states * layers, _SMALLER)

    def flat_transitions(self, layers: int) -> int:
        return self.outcomes * self.sky_transitions * layers // 3

    def fits_flat(self, layers: int) -> bool:
        return self.flat_transitions(layers) * _PER_FLAT_TRANSITION <= allowed_bytes()

    def require_flat(self, layers: int) -> None:
        """Refuse the flat MDP, in which every transition is written out, if it would not fit."""
        needed = self.flat_transitions(layers) * _PER_FLAT_TRANSITION
        remedy = f"{_SMALLER}, use plain `solve` (which needs far less)"
        require_memory(needed, self.layer_states * layers, remedy)


@cache
def _memories(links: int, cutoff: int, longest: int) -> int:
    """The first node starts no segment, or one that may have others nested under it."""
    if links <= 0:
        return 1
    return _memories(links - 1, cutoff, longest) + sum(
        (cutoff - size + 1)
        * _memories(size - 2, cutoff, longest)
        * _memories(links - size, cutoff, longest)
        for size in range(1, min(links, cutoff, longest) + 1)
    )


def require_solvable(scenario: Scenario) -> None:
    """Refuse a chain that is too long for anything but a simulation."""
    if scenario.links > MOST_LINKS:
        raise InputError(
            f"a chain of {scenario.links} links is too long to solve: at most {MOST_LINKS} links. "
            f"`simulate` takes up to {MOST_SIMULATED_LINKS}."
        )


def estimate(scenario: Scenario) -> Size:
    require_solvable(scenario)
    memories = _memories(scenario.links, scenario.cutoff, scenario.links - 1)
    sky = build_sky(scenario)
    transitions = int((sky.floats > 0).sum())
    return Size(memories, len(sky.patterns), transitions, scenario.links)


def least_top(scenario: Scenario) -> int:
    """The cap, or with none the first AoE above every age that can be delivered."""
    return scenario.max_age or scenario.links * scenario.cutoff + 1
