"""The values that a sweep or a frontier runs over: ranges and lists."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from aoecheck.models.repeater.scenario_file import parse_value
from aoecheck.support.decimals import exact_number, whole_number, written
from aoecheck.support.errors import InputError, excerpt

MOST_POINTS = 1_000_000
_DIGITS = 12  # of a computed point: enough to be on the curve, and few enough to come out round
_FORMS = "START:END:STEP, log:START:END:POINTS, lin:START:END:POINTS, or a list such as 0.1,0.5"


@dataclass(frozen=True)
class Values:
    """Distinct values as JSON holds them, and a warning if they may not be those meant."""

    items: list[Any]
    warning: str | None = None


def parse_values(given: Any, place: str, whole: bool = False) -> Values:
    """From a range with both its ends, from a list with commas, or from an iterable.

    With `whole`, a range that is given by its number of points is rounded to whole numbers.
    """
    if isinstance(given, str) and ":" in given:
        kind, _, rest = given.partition(":")
        if kind.strip().lower() in ("log", "lin"):
            return _by_count(kind.strip().lower(), rest, place, whole)
        return _by_step(given, place)
    return Values(distinct(plain_value(item, place) for item in listed(given, place)))


def listed(given: Any, place: str) -> list[Any]:
    """The items of an iterable, or of text with commas outside its brackets."""
    if isinstance(given, str):
        items = _split(given)
    else:
        items = list(given) if isinstance(given, Iterable) else []
    if not items:
        raise InputError(f"{place}: no values. Write {_FORMS}.")
    require_few_enough(len(items))
    return items


def _split(text: str) -> list[str]:
    items = [""]
    depth = 0
    for piece in re.split(r"([][,])", text):
        if piece == "," and depth == 0:
            items.append("")
        else:
            depth += {"[": 1, "]": -1}.get(piece, 0)
            items[-1] += piece
    return [item.strip() for item in items if item.strip()]


def plain_value(value: Any, place: str) -> Any:
    """A number, None, or nested lists of numbers."""
    if isinstance(value, str) and value.startswith("["):
        value = parse_value(value, place)
    elif isinstance(value, str):
        value = value.strip("\"'")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain_value(item, place) for item in value]
    if value is None or str(value).lower() == "none":
        return None
    return written(exact_number(value, place))


def distinct(values: Iterable[Any]) -> list[Any]:
    return list({cell_text(value): value for value in values}.values())


def cell_text(value: Any) -> str:
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value)


def _by_step(text: str, place: str) -> Values:
    parts = [exact_number(part, place) for part in text.split(":")]
    if len(parts) == 2 and all(part.denominator == 1 for part in parts):
        parts.append(Fraction(1))
    elif len(parts) == 3:
        _require_a_step(text, place, *parts)
    if len(parts) != 3:
        raise InputError(f"{place}: {excerpt(text)} is not a range. Write {_FORMS}.")
    start, end, step = parts
    if step == 0 or (end - start) * step < 0:
        raise InputError(f"{place}: in {excerpt(text)}, give a step that leads towards the end.")
    steps = math.ceil((end - start) / step)
    require_few_enough(steps + 1)
    items = [written(start + number * step) for number in range(steps)]
    items.append(written(end))
    if start + steps * step == end:
        return Values(items)
    warning = (
        f"{place}: {excerpt(text)} is read as START:END:STEP. That gives {len(items):,} points, "
        f"with a shorter last step from {items[-2]} to {items[-1]}."
    )
    return Values(items, warning)


def _require_a_step(text: str, place: str, start: Fraction, end: Fraction, last: Fraction) -> None:
    """A last number that oversteps the range is NumPy's count of points, or MATLAB's end."""
    is_one_point = start == end and (last <= abs(start) or last == 1 <= start)
    if is_one_point or abs(last) <= abs(end - start):
        return
    first, second, third = (part.strip() for part in text.split(":"))
    remedies = []
    if last.denominator == 1 and last >= 2 and start != end:
        spaced = f"For {third} points, write lin:{first}:{second}:{third}"
        remedies.append(f"{spaced} or log:{first}:{second}:{third}." if start > 0 else f"{spaced}.")
    if 0 < end <= last - start and (last - start) % end == 0 and (last - start) / end <= 100:
        remedies.append(f"For steps of {second} up to {third}, write {first}:{third}:{second}.")
    raise InputError(
        f"{place}: {excerpt(text)} is read as START:END:STEP, with a step wider than the range. "
        + (" ".join(remedies) or "Use a smaller step, or log:START:END:POINTS.")
    )


def _by_count(kind: str, text: str, place: str, whole: bool) -> Values:
    parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"{place}: write {kind}:START:END:POINTS, such as {kind}:1e-5:1e-2:10.")
    start, end = (exact_number(part, place) for part in parts[:2])
    points = whole_number(parts[2], f"{place}, the number of points", 2)
    require_few_enough(points)
    if kind == "log" and not (float(start) > 0 and float(end) > 0):
        raise InputError(f"{place}: a logarithmic range cannot reach 0. Give two ends above it.")
    shares = (number / (points - 1) for number in range(1, points - 1))
    if kind == "log":
        inner = [float(start) ** (1 - share) * float(end) ** share for share in shares]
    else:
        inner = [float(start) * (1 - share) + float(end) * share for share in shares]
    rounded = [round(value) if whole else f"{value:.{_DIGITS}g}" for value in inner]
    items = distinct(plain_value(value, place) for value in (start, *rounded, end))
    if len(items) == points:
        return Values(items)
    return Values(items, f"{place}: only {len(items)} of the {points:,} points are distinct.")


def require_few_enough(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(
            f"the grid has more than the limit of {MOST_POINTS:,} points. Use larger steps."
        )
