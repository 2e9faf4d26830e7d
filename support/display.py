"""What all results share: JSON, and one layout for the terminal and the notebook."""

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import Any

NOT_IN_JSON = {"json": False}


@dataclasses.dataclass(frozen=True)
class Section:
    """A block of a displayed result: plain-text rows, with or without a header."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    def as_text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines])

    def as_html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
            return f"<tr>{''.join(cells)}</tr>"

        head = line("th", self.header) if self.header else ""
        body = "".join(line("td", row) for row in self.rows)
        return f"<h4>{html.escape(self.title)}</h4><table>{head}{body}</table>"


class Result:
    """Base of the frozen dataclasses that the public functions return.

    Subclasses are declared with `repr=False` and lay themselves out in `_sections`.
    """

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return _fields(self)

    def __repr__(self) -> str:
        return "\n\n".join(section.as_text() for section in self._all_sections())

    def _repr_html_(self) -> str:
        return "".join(section.as_html() for section in self._all_sections())

    def _all_sections(self) -> list[Section]:
        warnings = [[warning] for warning in getattr(self, "warnings", ())]
        return self._sections() + ([Section("Warnings", warnings)] if warnings else [])


def _fields(instance: Any) -> dict[str, Any]:
    return {
        field.name: plain(getattr(instance, field.name))
        for field in dataclasses.fields(instance)
        if field.metadata.get("json", True) and not field.name.startswith("_")
    }


def plain(value: Any) -> Any:
    """`value` in strict JSON's types. JSON has no infinity, so that becomes the text "inf"."""
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if dataclasses.is_dataclass(value):
        return _fields(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, Fraction):
        # Decimal prints integers of any length, where str() stops at 4,300 digits.
        return f"{Decimal(value.numerator)}/{Decimal(value.denominator)}".removesuffix("/1")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def number_text(value: float | None, digits: int = 10) -> str:
    if value is None:
        return "-"
    return "infinite" if value == math.inf else f"{value:.{digits}g}"


def bounds_text(lower: float, upper: float) -> str:
    """Bounds rounded outwards, so that what is printed is still proved."""
    ends = (
        Context(prec=12, rounding=rounding).create_decimal(repr(float(bound)))
        for bound, rounding in ((lower, ROUND_FLOOR), (upper, ROUND_CEILING))
    )
    return "[{:.12g}, {:.12g}]".format(*map(float, ends))
