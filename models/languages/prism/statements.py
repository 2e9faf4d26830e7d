"""Splits a list of properties. PRISM ends one with its line and Storm with a semicolon."""

import re
from dataclasses import dataclass

from aoecheck.models.languages.locations import Text
from aoecheck.models.languages.prism.syntax import Syntax, parse, without_comments

_TOKEN = re.compile(r'"[^"\n]*"|\w+|\S')
_ENDS_A_TERM = re.compile(r'[\w")\]]')
_STARTS_A_STATEMENT = re.compile(r'[\w"(!]')
_KEYWORDS = (
    "const",
    "label",
    "formula",
    "int",
    "double",
    "bool",
    "rate",
    "prob",
    "filter",
    "multi",
)
_DEFINITION = re.compile(r"(const|label|formula|rate|prob)\s+[\w\"]")
_OPEN_CONSTANT = re.compile(r"(?:const(?: int| double| bool)?|rate|prob) (\w+)")


@dataclass(frozen=True)
class Statement:
    text: Text
    start: int
    code: str  # without comments

    @property
    def wording(self) -> str:
        return " ".join(self.code.split())

    @property
    def is_definition(self) -> bool:
        return _DEFINITION.match(self.code) is not None

    @property
    def open_constant(self) -> str | None:
        """The name of the constant that this declares with no value, if it does."""
        found = _OPEN_CONSTANT.fullmatch(self.wording)
        return found[1] if found else None

    def parsed(self) -> Syntax:
        return parse("property", self.text, " " * self.start + self.code)


def split_statements(text: Text) -> list[Statement]:
    """A line's end ends a statement only if that is whole, and the next line could start one."""
    code = without_comments(text)
    statements = []
    tokens: list[re.Match[str]] = []
    depth = 0

    def close() -> None:
        if tokens:
            start = tokens[0].start()
            statements.append(Statement(text, start, code[start : tokens[-1].end()]))
            tokens.clear()

    for token in _TOKEN.finditer(code):
        if token[0] == ";":
            close()
            depth = 0
            continue
        if tokens and depth == 0 and "\n" in code[tokens[-1].end() : token.start()]:
            last = tokens[-1][0]
            is_whole = _ENDS_A_TERM.match(last) and last not in _KEYWORDS
            if is_whole and _STARTS_A_STATEMENT.match(token[0]):
                close()
        tokens.append(token)
        if token[0] in "([{":
            depth += 1
        elif token[0] in ")]}":
            depth -= 1
    close()
    return statements
