"""Pieces of PRISM text, and the names that a chain's model uses."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from decimal import Context, Decimal, Inexact
from fractions import Fraction

from aoecheck.models.repeater.naming import Action, held_spans, span_name

Run = tuple[int, ...]  # The nodes at which a run's segments start and end, left to right.


def literal(number: Fraction) -> str:
    """Exact, and never a bare integer, since PRISM's integers have 32 bits."""
    context = Context(prec=400)
    decimal = context.divide(Decimal(number.numerator), Decimal(number.denominator))
    if context.flags[Inexact]:
        return f"{number.numerator}.0/{number.denominator}.0"
    return f"{decimal:f}" if number.denominator > 1 else f"{number}.0"


def all_of(conditions: Iterable[str]) -> str:
    return " & ".join(condition for condition in conditions if condition != "true") or "true"


def negation(condition: str) -> str:
    return "true" if condition == "false" else f"!({condition})"


def module(
    name: str,
    declarations: Iterable[str],
    commands: Iterable[tuple[Action, str, str]],
    words: "Vocabulary",
) -> list[str]:
    lines = [f"[{a.name(words.links)}] {guard} -> {update};" for a, guard, update in commands]
    return [f"module {name}", *(f"  {line}" for line in (*declarations, *lines)), "endmodule"]


class Vocabulary:
    def __init__(self, links: int) -> None:
        self.links = links
        self.link_names = [span_name(link, link + 1) for link in range(links)]
        self.patterns = [format(number, f"0{links}b") for number in range(2**links)]
        every = (Action.from_code(code, links) for code in range(4**links) if not code >> links & 1)
        # A swapping repeater needs both of its qubits, so neither of its links can be requested.
        self.actions = [
            action
            for action in every
            if not any({node - 1, node} & set(action.requests) for node in action.swaps)
        ]

    def p_link(self, link: int) -> str:
        return f"P_LINK_{self.link_names[link]}"

    def p_swap(self, node: int) -> str:
        return "P_SWAP" if self.links == 2 else f"P_SWAP_{node + 1}"

    def is_pattern(self, pattern: str) -> str:
        return all_of(f"v{n}={bit}" for n, bit in zip(self.link_names, pattern, strict=True))

    def any_held(self, spans: Sequence[tuple[int, int]]) -> str:
        text = " | ".join(f"m{span_name(*span)}>0" for span in spans) or "false"
        return f"({text})" if len(spans) > 1 else text

    def spans_blocking(self, link: int, swaps: Sequence[int]) -> list[tuple[int, int]]:
        """The segments that would be swapped, and have a qubit that the link needs."""
        return [
            (left, right)
            for left, right in held_spans(self.links)
            if link in (left, right - 1) and (left in swaps or right in swaps)
        ]

    def runs(self, first: int, swaps: Sequence[int]) -> Iterator[Run]:
        """Every way for swaps to join segments, from `first` to a node that does not swap."""
        later = [node for node in swaps if node > first]
        for size in range(1, len(later) + 1):
            for middle in itertools.combinations(later, size):
                ends = (n for n in range(middle[-1] + 1, self.links + 1) if n not in swaps)
                yield from ((first, *middle, end) for end in ends)

    def deliveries(self, action: Action) -> list[Run]:
        """The runs from end to end that the action could complete."""
        runs = (run for run in self.runs(0, action.swaps) if run[-1] == self.links)
        return [] if {0, self.links - 1} & set(action.requests) else list(runs)

    def holds(self, run: Run) -> str:
        return all_of(f"m{span_name(*span)}>0" for span in itertools.pairwise(run))

    def age_of(self, run: Run) -> str:
        return "+".join(f"m{span_name(*span)}" for span in itertools.pairwise(run))

    def chance_of(self, run: Run) -> str:
        return "*".join(self.p_swap(node) for node in run[1:-1])
