"""From a line of a report to its cells, whether a mark parts them or they are lined up."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from aoecheck.support.errors import InputError
from aoecheck.support.tables import split
from aoecheck.visibility.pass_lists.columns import is_header

ALIGNED = "  "  # In place of a separator: columns that are lined up with spaces.
REPORT_SEPARATORS = (";", "\t", "|", ",", ALIGNED)
_HEADER_WORD = re.compile(r"start|begin|aos|rise|from", re.IGNORECASE)
LONGEST_HEADING = 20_000
_WORD_OR_DATE = re.compile(
    r'"[^"]*"|(?:\d\d? [A-Za-z]{3} \d{4}|\d+[-/.]\w+[-/.]\d+) +\d\d?:\d\d[\d:.,]*|\S+'
)


def has_header(text: str, separators: Sequence[str]) -> bool:
    if not _HEADER_WORD.search(text):
        return False
    return any(header_separator(line, separators) for line in text.split("\n"))


def header_separator(line: str, separators: Sequence[str]) -> str | None:
    """If the line is the header of a table of passes, what parts its cells."""
    if len(line) > LONGEST_HEADING or not _HEADER_WORD.search(line):
        return None
    for separator in separators:
        cells = cells_of(line, separator)
        # A sentence such as "From 1 May to 9 May" has the words, but a header has no values.
        if is_header(cells) and not any(re.match(r"\d+\b", cell) for cell in cells):
            return separator
    return None


def cells_of(line: str, separator: str) -> list[str]:
    if separator == ALIGNED:
        cells = re.split(r"\s{2,}|\t", line.strip())
    elif separator == " ":
        cells = _WORD_OR_DATE.findall(line)
    else:
        cells = split(line, separator)
    return [cell.strip().strip('"') for cell in cells]


def csv_cells(line: str, following: Iterator[str], separator: str, place: str) -> list[str]:
    """A quoted cell may run on, and then uses up some of the `following` lines."""
    pieces = itertools.chain([line], (f"\n{text}" for text in following))
    try:
        cells = next(
            csv.reader(_ending_in_error(pieces), delimiter=separator, skipinitialspace=True)
        )
    except csv.Error as error:
        raise InputError(f"{place}: not CSV ({error}). Check its quotes.") from None
    return [cell.strip() for cell in cells]


def _ending_in_error(pieces: Iterator[str]) -> Iterator[str]:
    yield from pieces
    raise csv.Error("a quote is never closed")
