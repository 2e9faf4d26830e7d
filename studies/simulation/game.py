"""The checker's slot rules, in the simulator's terms: visibility, actions and luck as bit masks."""

from aoecheck.models.repeater.naming import Action, span_name
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import least_top
from aoecheck.verification.checker import slot

Memory = tuple[slot.Segment, ...]
NO_DELIVERY = slot.NOTHING
_NEVER = 2**62  # an age that no run reaches, and that still fits a machine's integer
REMEMBERED = 2**17  # entries in each cache; a long chain's states hardly ever repeat


class Game:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.links = scenario.links
        self.variant = slot.variant_of(scenario)._replace(cutoff=min(scenario.cutoff, _NEVER))
        self.cap = min(scenario.max_age or _NEVER, _NEVER)
        # The links that are requested whenever they are visible, whatever the action.
        self.forced_requests = 2**self.links - 1 if self.variant.always else 0
        # The delivery time leaves out the slot of the last swap, if swaps take no time.
        self.uncounted_slots = 1 if self.variant.instant else 0
        self.link_names = [span_name(link, link + 1, self.links) for link in range(self.links)]
        self._links_by_name = {name: link for link, name in enumerate(self.link_names)}
        self._nodes_by_name = {str(node + 1): node for node in range(1, self.links)}

    def first_aoe(self, steady_aoe: int | None) -> int:
        """The cap; or with none, an AoE above any that a delivery gives or the policy heeds."""
        return min(max(least_top(self.scenario), steady_aoe or 0), self.cap)

    def ready(self, memory: Memory) -> list[int]:
        """The nodes that can swap."""
        return slot.ready_repeaters(memory)

    def requestable(self, visible: int, memory: Memory, swaps: tuple[int, ...]) -> list[int]:
        """The links that a policy may choose to request beside these swaps."""
        chosen = visible & ~self.forced_requests
        return slot.requestable(self.variant, bits_of(chosen, self.links), memory, swaps)

    def after(self, memory: Memory, code: int, luck: int) -> tuple[Memory, int]:
        """The next memory, and the age delivered or NO_DELIVERY. `code` has any forced requests."""
        action = Action.from_code(code, self.links)
        link_succeeds = bits_of(luck, self.links)
        swap_succeeds = bits_of(luck >> (self.links + 1), self.links - 1)
        held, delivered, _ = slot.play(
            self.variant, memory, action.swaps, action.requests, swap_succeeds, link_succeeds
        )
        return tuple(held), delivered

    def next_aoe(self, aoe: int, delivered: int) -> int:
        aoe = aoe + 1 if delivered == NO_DELIVERY else slot.aoe_after(self.variant, delivered)
        return aoe if aoe < self.cap else self.cap

    def action_named(self, name: str) -> Action | None:
        """None unless this is exactly some action's name."""
        swapping, _, requesting = name.partition("request")
        swaps = {self._nodes_by_name.get(word, -1) for word in swapping.split("_")}
        if self.links == 2 and swapping.startswith("swap"):
            swaps = {1}
        requests = {self._links_by_name.get(word, -1) for word in requesting.split("_")}
        action = Action(tuple(sorted(swaps - {-1})), tuple(sorted(requests - {-1})))
        return action if action.name(self.links) == name else None


def bits_of(mask: int, width: int) -> list[bool]:
    return [(mask >> place) & 1 == 1 for place in range(width)]
