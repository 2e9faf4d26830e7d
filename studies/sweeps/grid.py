"""The values that a sweep or a frontier runs over."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from aoecheck.models.repeater.scenario import KEYS
from aoecheck.models.repeater.scenario_file import parse_value
from aoecheck.support.decimals import exact_number, written
from aoecheck.support.errors import InputError, excerpt, suggestion

MOST_POINTS = 1_000_000


def parse_values(values: Any, place: str) -> list[Any]:
    """From `START:END:STEP` with both ends, from a list with commas, or from an iterable."""
    if isinstance(values, str) and ":" in values:
        return _range(values, place)
    if isinstance(values, str):
        values = parse_value("[" + re.sub(r"(?i)\bnone\b", '"none"', values) + "]", place)
    if not isinstance(values, Iterable) or not (listed := [_plain(v, place) for v in values]):
        raise InputError(f"{place}: no values. Write START:END:STEP, or a list such as 0.1,0.5.")
    return list({cell_text(value): value for value in listed}.values())


def _range(text: str, place: str) -> list[Any]:
    parts = [exact_number(part, place) for part in text.split(":")]
    if len(parts) == 2 and all(part.denominator == 1 for part in parts):
        parts.append(exact_number(1, place))
    if len(parts) != 3 or parts[2] == 0 or (parts[1] - parts[0]) * parts[2] < 0:
        raise InputError(
            f"{place}: {excerpt(text)} is not START:END:STEP with a step towards the end."
        )
    start, end, step = parts
    steps = math.ceil((end - start) / step)
    require_few_enough(steps + 1)
    return [*(written(start + number * step) for number in range(steps)), written(end)]


def _plain(value: Any, place: str) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item, place) for item in value]
    return None if value in (None, "none") else written(exact_number(value, place))


def cell_text(value: Any) -> str:
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value)


def parse_grid(vary: Mapping[str, Any]) -> dict[str, list[Any]]:
    for key in vary:
        if key not in KEYS:
            raise InputError(f"`vary`: unknown key {excerpt(key)}. {suggestion(key, KEYS)}")
    if not vary:
        raise InputError("nothing to vary. Add one such as p_link=0.1:1:0.1 to `vary`.")
    grid = {key: parse_values(values, f"`vary` {key}") for key, values in vary.items()}
    require_few_enough(math.prod(map(len, grid.values())))
    return grid


def require_few_enough(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(
            f"the grid has more than the limit of {MOST_POINTS:,} points. Use larger steps."
        )
