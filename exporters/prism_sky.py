"""Visibility in the PRISM language."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from aoecheck.exporters.prism_clock import clock_parts
from aoecheck.exporters.prism_text import Command, Lines, all_of, constant, gamble, literal, module
from aoecheck.exporters.vocabulary import Vocabulary
from aoecheck.models.repeater.naming import START
from aoecheck.models.repeater.scenario import Chain
from aoecheck.models.repeater.sky import build_sky

_COMMENT = "// Visibility moves by itself. A link can only be requested while it is visible."
_ALTERNATING = ((0, 1), (1, 0))


def sky_parts(words: Vocabulary, draws_start: bool) -> tuple[Lines, list[Lines]]:
    """The constants and the modules. With `draws_start`, the step `START` draws the visibility
    from its long-run distribution."""
    if words.scenario.schedule is not None:
        return clock_parts(words, words.scenario.schedule)
    chains = words.scenario.visibility
    if chains is None:
        matrix = words.scenario.joint_visibility
        assert matrix is not None
    elif draws_start and chains.count(_ALTERNATING) > 1:
        # Such links stay in step for ever, so they cannot be drawn one by one.
        matrix = _joint_matrix(chains)
    else:
        modules = [_link_module(words, link, draws_start) for link in range(words.links)]
        return _link_constants(words, chains), modules
    return _joint_constants(words, matrix), [_joint_module(words, draws_start)]


def _commands(words: Vocabulary, links: Sequence[int], update: str) -> Iterator[Command]:
    for action in words.actions:
        needed = (words.is_visible(link) for link in links if link in action.requests)
        yield Command(words.name(action), all_of(needed), update)


def _link_constants(words: Vocabulary, chains: Sequence[Chain]) -> Lines:
    lines = ["// The chances that a hidden link appears, and that a visible one vanishes."]
    for name, ((_, appear), (vanish, _)) in zip(words.link_names, chains, strict=True):
        lines.append(constant(f"APPEAR_{name}", appear))
        lines.append(constant(f"VANISH_{name}", vanish))
    return lines


def _link_module(words: Vocabulary, link: int, draws_start: bool) -> Lines:
    name = words.link_names[link]
    lines = [
        _COMMENT,
        f"formula visible_next_{name} = v{name}=0 ? APPEAR_{name} : 1-VANISH_{name};",
    ]
    outcomes = (f"(v{name}'=1)", f"(v{name}'=0)")
    commands = list(_commands(words, [link], gamble(f"visible_next_{name}", *outcomes)))
    if draws_start:
        share = f"APPEAR_{name}=0 ? 0.0 : APPEAR_{name}/(APPEAR_{name}+VANISH_{name})"
        lines.append(f"formula visible_share_{name} = {share};")
        commands.append(Command(START, "true", gamble(f"visible_share_{name}", *outcomes)))
    return lines + module(f"sky_{name}", [f"v{name} : [0..1] init 0;"], commands)


def _joint_matrix(chains: Sequence[Chain]) -> Chain:
    return tuple(
        tuple(math.prod(entries, start=Fraction(1)) for entries in itertools.product(*rows))
        for rows in itertools.product(*chains)
    )


def _joint_constants(words: Vocabulary, matrix: Chain) -> Lines:
    lines = ["// SKY_a_b: the chance of going from the visibility pattern a to b."]
    for source, row in zip(words.patterns, matrix, strict=True):
        for target, chance in zip(words.patterns, row, strict=True):
            lines.append(constant(f"SKY_{source}_{target}", chance))
    return lines


def _joint_module(words: Vocabulary, draws_start: bool) -> Lines:
    def becomes(pattern: Sequence[object]) -> str:
        bits = zip(words.link_names, pattern, strict=True)
        return " & ".join(f"(v{name}'={bit})" for name, bit in bits)

    lines = [_COMMENT]
    *others, last = words.patterns
    for target in words.patterns:
        chance = f"SKY_{last}_{target}"
        for now in reversed(others):
            chance = f"{words.is_pattern(now)} ? SKY_{now}_{target} : ({chance})"
        lines.append(f"formula next_{target} = {chance};")
    update = "\n      + ".join(f"next_{target} : {becomes(target)}" for target in words.patterns)
    commands = list(_commands(words, range(words.links), update))
    if draws_start:
        sky = build_sky(words.scenario)
        shares = zip(sky.patterns, sky.long_run, strict=True)
        draws = [
            f"{literal(Fraction(str(share)))} : {becomes(pattern)}"
            for pattern, share in shares
            if share
        ]
        lines.append(f"// [{START}] has the long-run shares of these constants, worked out.")
        commands.append(Command(START, "true", "\n      + ".join(draws)))
    declarations = [f"v{name} : [0..1] init 0;" for name in words.link_names]
    return lines + module("sky", declarations, commands)
