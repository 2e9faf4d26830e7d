"""The names and the short conditions from which a chain's PRISM model is put together."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

from aoecheck.exporters.prism_text import all_of, any_of, greatest
from aoecheck.models.repeater.naming import Action, held_spans, span_name
from aoecheck.models.repeater.scenario import Scenario

Span = tuple[int, int]  # The nodes at which a segment starts and ends.
Run = tuple[int, ...]  # The nodes at which a run's segments start and end, left to right.


class Vocabulary:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.links = scenario.links
        self.repeaters = range(1, self.links)
        self.spans = held_spans(self.links)
        self.link_names = [span_name(link, link + 1) for link in range(self.links)]
        self.patterns = [format(number, f"0{self.links}b") for number in range(2**self.links)]

    @cached_property
    def actions(self) -> list[Action]:
        """Every action that some state allows."""
        request_sets = 1 if self.scenario.requests == "always" else 2**self.links
        actions = [
            Action.from_code(swaps << self.links | requests, self.links)
            for swaps in range(0, 2**self.links, 2)
            for requests in range(request_sets)
        ]
        if self.scenario.instant:
            return actions
        # A swapping repeater needs both of its qubits, so neither of its links can be requested.
        return [
            action
            for action in actions
            if not any({node - 1, node} & set(action.requests) for node in action.swaps)
        ]

    def name(self, action: Action) -> str:
        return action.name(self.links)

    def p_link(self, link: int) -> str:
        return f"P_LINK_{self.link_names[link]}"

    def link_chance(self, link: int) -> str:
        """That an attempt succeeds in this slot."""
        if self.scenario.schedule is None:
            return self.p_link(link)
        return f"chance_{self.link_names[link]}"

    @cached_property
    def has_handovers(self) -> bool:
        return self.scenario.schedule is not None and any(self.scenario.schedule.handovers)

    def becomes(self, span: Span, age: str) -> str:
        """The update that gives a segment its next age, unless a handover loses it."""
        if self.has_handovers and age != "-1":
            age = f"handover ? -1 : ({age})"
        return f"({self.age(span)}'={age})"

    def p_swap(self, node: int) -> str:
        return "P_SWAP" if self.links == 2 else f"P_SWAP_{node + 1}"

    def is_visible(self, link: int) -> str:
        return f"v{self.link_names[link]}=1"

    def is_pattern(self, pattern: str) -> str:
        bits = zip(self.link_names, pattern, strict=True)
        return all_of(f"v{name}={bit}" for name, bit in bits)

    def age(self, span: Span) -> str:
        return f"m{span_name(*span)}"

    def older(self, span: Span) -> str:
        return f"older_{span_name(*span)}"

    def ready(self, node: int) -> str:
        return f"ready_{node + 1}"

    def is_held(self, span: Span) -> str:
        return f"{self.age(span)}>=0" if self.scenario.instant else f"{self.age(span)}>0"

    def any_held(self, spans: Sequence[Span]) -> str:
        return any_of([self.is_held(span) for span in spans])

    def spans_on(self, link: int) -> list[Span]:
        """The segments that have a qubit which the link needs."""
        return [(left, right) for left, right in self.spans if link in (left, right - 1)]

    def spans_blocking(self, link: int, swaps: Sequence[int]) -> list[Span]:
        """Those of them that would be swapped."""
        return [span for span in self.spans_on(link) if set(span) & set(swaps)]

    def runs(self, first: int, swaps: Sequence[int]) -> Iterator[Run]:
        """Every way for swaps to join segments, from `first` to a node that does not swap."""
        later = [node for node in swaps if node > first]
        for size in range(1, len(later) + 1):
            for middle in itertools.combinations(later, size):
                ends = (n for n in range(middle[-1] + 1, self.links + 1) if n not in swaps)
                yield from ((first, *middle, end) for end in ends)

    def runs_over(self, span: Span, swaps: Sequence[int] | None = None) -> list[Run]:
        """Every way for these swaps, or any, to join segments into one over the span."""
        left, right = span
        inner = [node for node in range(left + 1, right) if swaps is None or node in swaps]
        return [run for run in self.runs(left, inner) if run[-1] == right]

    def deliveries(self, action: Action) -> list[Run]:
        """The runs from end to end that the action could complete."""
        if not self.scenario.instant and {0, self.links - 1} & set(action.requests):
            return []
        return self.runs_over((0, self.links), action.swaps)

    def run_name(self, run: Run) -> str:
        return "".join(str(node + 1) for node in run)

    def holds(self, run: Run) -> str:
        return all_of(self.is_held(span) for span in itertools.pairwise(run))

    def age_of(self, run: Run) -> str:
        ages = [self.age(span) for span in itertools.pairwise(run)]
        return "+".join(ages) if self.scenario.swap_age == "sum" else greatest(ages)

    def chance_of(self, run: Run) -> str:
        return "*".join(self.p_swap(node) for node in run[1:-1])
