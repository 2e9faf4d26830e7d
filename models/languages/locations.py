"""Where in a user's text something stands, and the errors that point there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from aoecheck.support.errors import InputError

_SHOWN_WIDTH = 100


class Unreadable(Exception):
    """The file may be valid, but it uses something that only Storm reads."""


class Place(ABC):
    @abstractmethod
    def __str__(self) -> str:
        """The file, the line and the column."""

    def quotation(self) -> str:
        return ""

    def message(self, cause: str, state: str = "") -> str:
        where = f"{self}, in the state {state}" if state else str(self)
        return f"{where}: {cause}{self.quotation()}"

    def error(self, cause: str) -> InputError:
        return InputError(self.message(cause))


@dataclass(frozen=True)
class Text:
    name: str
    content: str

    def at(self, offset: int) -> "TextPlace":
        return TextPlace(self, offset)


@dataclass(frozen=True)
class TextPlace(Place):
    text: Text
    offset: int

    def __str__(self) -> str:
        line = self.text.content.count("\n", 0, self.offset) + 1
        return f"{self.text.name}, line {line}, column {self.offset - self._line_start() + 1}"

    def _line_start(self) -> int:
        return self.text.content.rfind("\n", 0, self.offset) + 1

    def quotation(self) -> str:
        """The line, with a mark under the column."""
        start = max(self._line_start(), self.offset - _SHOWN_WIDTH // 2)
        line = self.text.content[start : start + _SHOWN_WIDTH].partition("\n")[0]
        shown = "".join(letter if letter.isprintable() else " " for letter in line)
        indent = len(shown) - len(shown.lstrip())
        if not shown.strip():
            return ""
        return f"\n  {shown.strip()}\n  {' ' * (self.offset - start - indent)}^"
