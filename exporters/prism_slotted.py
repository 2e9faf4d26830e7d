"""The memory in the PRISM language, where a swap takes a slot: one module for each node."""

from collections.abc import Iterator, Mapping

from aoecheck.exporters.prism_text import Command, Lines, gamble, module, negation, none_of
from aoecheck.exporters.vocabulary import Vocabulary
from aoecheck.models.repeater.naming import Action


def memory_modules(words: Vocabulary) -> list[Lines]:
    return [_Node(words, node).module() for node in range(words.links)]


def attempt_items(words: Vocabulary) -> Iterator[str]:
    """Every request is an attempt."""
    for action in words.actions:
        if action.requests:
            yield f"[{words.name(action)}] true : {len(action.requests)};"


class _Node:
    """The pair that a node shares to its right."""

    def __init__(self, words: Vocabulary, node: int) -> None:
        self._words = words
        self._node = node
        self._ends = [right for left, right in words.spans if left == node]

    def module(self) -> Lines:
        words = self._words
        joins = ", and may join it to others" if words.links > 2 else ""
        comment = [
            f"// The pair that node {self._node + 1} shares to its right. A request drops it and "
            "tries for a new one.",
            f"// A swap uses it up{joins}.",
        ]
        declarations = [
            f"{words.age((self._node, right))} : [-1..CUTOFF] init -1;" for right in self._ends
        ]
        commands = (command for action in words.actions for command in self._commands(action))
        return comment + module(f"memory_{self._node + 1}", declarations, commands)

    def _commands(self, action: Action) -> Iterator[Command]:
        words = self._words
        node = self._node
        name = words.name(action)
        nothing = self._update({})
        if node in action.requests:
            busy = words.any_held(words.spans_blocking(node, action.swaps))
            attempt = gamble(words.link_chance(node), self._update({node + 1: "1"}), nothing)
            yield Command(name, negation(busy), attempt)
            return
        if node in action.swaps:
            yield Command(name, words.ready(node), nothing)
            return
        runs = [run for run in words.runs(node, action.swaps) if run[-1] in self._ends]
        for run in runs:
            age = words.age_of(run)
            joined = self._update({run[-1]: f"({age}<=CUTOFF ? {age} : -1)"})
            yield Command(name, words.holds(run), gamble(words.chance_of(run), joined, nothing))
        older = {
            right: words.older((node, right))
            for right in self._ends
            if right not in action.swaps and right - 1 not in action.requests
        }
        yield Command(name, none_of(map(words.holds, runs)), self._update(older))

    def _update(self, ages: Mapping[int, str]) -> str:
        """`ages` is by right end. Every other segment from the node is then empty."""
        becomes = self._words.becomes
        return " & ".join(becomes((self._node, end), ages.get(end, "-1")) for end in self._ends)
