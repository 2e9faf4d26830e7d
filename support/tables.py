"""CSV as spreadsheets save it, and CSV that is safe to open in one."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, atomic_path
from aoecheck.support.workbooks import read_sheets

SEPARATORS = ";\t|, "  # The comma comes late, since it may be a decimal one.
MOST_TITLE_ROWS = 50
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(/\d+)?")


@dataclass(frozen=True)
class Table:
    """A header, with names in lower case and underscores, and its rows by line number."""

    header: list[str]
    rows: list[tuple[int, list[str]]]


class Header(NamedTuple):
    line: int  # from 1
    names: list[str]
    separator: str


def read_table(
    path: PathLike, is_header: Callable[[list[str]], bool], expected: str, max_megabytes: int
) -> Table:
    """Read the table below the first row that `is_header` accepts, in a CSV or a workbook.

    Title rows, blank rows, `#` comments and repeats of the header are passed over. Every row
    is as long as the header. `expected` describes the header for the error message.
    """
    for sheet in read_sheets(path, max_megabytes):
        lines = sheet.text.split("\n")
        if header := find_header(lines, is_header):
            body = "\n".join(lines[header.line :])
            return Table(header.names, data_rows(sheet.place, body, header))
    raise InputError(f"{path}: no header row found. Start the table with {expected}.")


def find_header(lines: list[str], is_header: Callable[[list[str]], bool]) -> Header | None:
    for number, line in enumerate(lines[:MOST_TITLE_ROWS], 1):
        for separator in SEPARATORS:
            names = [column_name(cell) for cell in split(line, separator)]
            if is_header(names):
                return Header(number, names, separator)
    return None


def column_name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", cell.strip().lstrip("#").strip().lower())


def split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def data_rows(place: str, body: str, header: Header) -> list[tuple[int, list[str]]]:
    """The rows of the text that follows the header, by line number."""
    reader = csv.reader(io.StringIO(body), delimiter=header.separator, skipinitialspace=True)
    width = len(header.names)
    rows = []
    try:
        for raw in reader:
            line = header.line + reader.line_num
            cells = [cell.strip() for cell in raw]
            if not any(cells) or is_comment(cells) or _repeats(cells, header.names):
                continue
            rows.append((line, cells if len(cells) == width else fitted(cells, width, place, line)))
    except csv.Error as error:
        line = header.line + reader.line_num
        raise InputError(f"{place}, line {line}: not CSV ({error}). Check its quotes.") from None
    return rows


def is_comment(cells: list[str]) -> bool:
    """A row that starts with #1 or #DIV/0! is data, and must not vanish."""
    first = cells[0]
    return first.startswith("#") and (first[1:2] in ("", "#", " ") or len(cells) == 1)


def fitted(cells: list[str], width: int, place: str, line: int) -> list[str]:
    """The row at the header's width: only empty cells are added or dropped."""
    if any(cells[width:]):
        raise InputError(
            f"{place}, line {line}: {len(cells)} cells under a header of {width}. Put quotes "
            "around any cell that holds the separator, such as a number with a decimal comma."
        )
    return cells[:width] + [""] * (width - len(cells))


def _repeats(cells: list[str], names: list[str]) -> bool:
    # The first letter rules out most rows quickly.
    return cells[0][:1].lower() == names[0][:1] and list(map(column_name, cells)) == names


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(inert, header))
        writer.writerows(map(inert, row) for row in rows)


def inert(cell: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
