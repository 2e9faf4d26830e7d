"""A scenario's witness, as it is read. A layer is all the positions at one AoE."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoecheck.support.errors import InputError
from aoecheck.verification.checker.arithmetic import MISSING, Array
from aoecheck.verification.checker.fields import Field
from aoecheck.verification.checker.positions import Positions
from aoecheck.verification.checker.stored_arrays import floats, rationals, shape_of, wholes
from aoecheck.verification.checker.verdicts import Rational


class Reset(NamedTuple):
    """Where a delivery leads, apart from the pattern."""

    aoe: int
    memory: int


class Pieces(NamedTuple):
    """Straight lines of the bias, each from an AoE to the next. The last meets the first layer."""

    since: Array
    start: Array  # [piece, position], in floats
    end: Array


@dataclass(frozen=True, eq=False)
class Short:
    """What stands in for the layers below those that are stored."""

    gain: Rational  # with which to sweep down
    resets: Mapping[Reset, Array]  # the bias, by pattern
    pieces: Pieces | None  # the sweep then begins at the lowest of them


@dataclass(frozen=True, eq=False, kw_only=True)
class Values:
    first: int  # the AoE of the first layer stored
    bias: Array  # [layer, position]
    slope: Array  # by position: past the top layer, the bias rises by this much per slot
    gain: Array | None  # [layer, position]; None where one number serves every state
    short: Short | None

    @property
    def top(self) -> int:
        return self.first + len(self.bias) - 1


class Layers(NamedTuple):
    """How many a witness has."""

    stored: int
    swept: int


def layers_of(field: Field) -> Layers:
    """Without reading its numbers, and erring upwards."""
    shape = shape_of(field["bias"])
    if len(shape) != 2 or shape[1] == 0:
        raise field["bias"].wrong("a table by position and then by AoE")
    stored = 2 * shape[1] if field["gain"].is_given else shape[1]
    if not field["sweep"].is_given:
        return Layers(stored, 0)
    first = field["first_aoe"].whole()
    if not field["sweep"]["pieces"].is_given:
        return Layers(stored, first)
    since = _since(field["sweep"]["pieces"], first)
    return Layers(stored, int(since[0]) + 2 * len(since))


def read_values(field: Field, positions: Positions, sign: int) -> Values:
    """Every number is multiplied by `sign`."""
    field.allow("first_aoe", "bias", "gain", "slope", "sweep")
    first = field["first_aoe"].whole(least=1)
    shape = (len(positions), shape_of(field["bias"])[-1])
    slope = np.full(len(positions), MISSING)
    gain = None
    short = None
    if field["slope"].is_given:
        slope = rationals(field["slope"], (len(positions),), sign)
    if field["gain"].is_given:
        gain = rationals(field["gain"], shape, sign).T
    if field["sweep"].is_given:
        short = _short(field["sweep"], positions, first, sign)
    if gain is not None and short is not None:
        raise InputError("a witness has either a gain by state or a sweep, not both")
    bias = rationals(field["bias"], shape, sign).T
    return Values(first=first, bias=bias, slope=slope, gain=gain, short=short)


def _short(field: Field, positions: Positions, first: int, sign: int) -> Short:
    field.allow("gain", "resets", "bias", "pieces")
    pieces = None
    if field["pieces"].is_given:
        pieces = _pieces(field["pieces"], positions, first, sign)
        first = int(pieces.since[0])
    count = next(iter(shape_of(field["resets"])), 0)
    resets = [Reset(*pair) for pair in wholes(field["resets"], (count, 2)).tolist()]
    memories, patterns = positions.shape
    is_below = all(1 <= reset.aoe < first and reset.memory < memories for reset in resets)
    if not is_below or len(set(resets)) != count:
        raise field["resets"].wrong(
            "different pairs of an AoE below the sweep's start and a memory"
        )
    bias = rationals(field["bias"], (count, patterns), sign)
    return Short(sign * field["gain"].number(), dict(zip(resets, bias, strict=True)), pieces)


def _since(field: Field, first: int) -> Array:
    count = next(iter(shape_of(field["since"])), 0)
    since = wholes(field["since"], (count,))
    if not count or not (np.diff(since, prepend=0, append=first) > 0).all():
        raise field["since"].wrong("rising AoEs below first_aoe")
    return since


def _pieces(field: Field, positions: Positions, first: int, sign: int) -> Pieces:
    field.allow("since", "start", "end")
    since = _since(field, first)
    shape = (len(since), len(positions))
    return Pieces(since, sign * floats(field["start"], shape), sign * floats(field["end"], shape))
