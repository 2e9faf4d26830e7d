"""CSV as spreadsheets save it, and CSV that is safe to open in one."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, atomic_path, read_text

SEPARATORS = ";\t|, "  # The comma comes late, since it may be a decimal one.
MOST_TITLE_ROWS = 50
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(/\d+)?")


@dataclass(frozen=True)
class Table:
    """A header, with names in lower case and underscores, and its rows by line number."""

    header: list[str]
    rows: list[tuple[int, list[str]]]


def read_table(
    path: PathLike, is_header: Callable[[list[str]], bool], expected: str, max_megabytes: int
) -> Table:
    """Read the table below the first row that `is_header` accepts.

    Title rows, blank rows, `#` comments and repeats of the header are passed over. Every row
    is as long as the header. `expected` describes the header for the error message.
    """
    lines = read_text(path, max_megabytes).split("\n")
    if (found := find_header(lines, is_header)) is None:
        raise InputError(f"{path}: no header row found. Start the table with {expected}.")
    number, header, separator = found
    return Table(header, data_rows(path, "\n".join(lines[number:]), number, header, separator))


def find_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, list[str], str] | None:
    """The header's line number, its names, and the separator."""
    for number, line in enumerate(lines[:MOST_TITLE_ROWS], 1):
        for separator in SEPARATORS:
            if is_header(header := [column_name(cell) for cell in split(line, separator)]):
                return number, header, separator
    return None


def column_name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", cell.strip().lstrip("#").strip().lower())


def split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def data_rows(
    path: PathLike, body: str, offset: int, header: list[str], separator: str
) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True)
    rows, width = [], len(header)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            # A row that starts with #1 or #DIV/0! is data, and must not vanish.
            if not any(cells) or (cells[0][:1] == "#" and (cells[0][1:2] in "# " or len(raw) == 1)):
                continue
            if cells[0].lower()[:1] == header[0][:1] and list(map(column_name, cells)) == header:
                continue
            if any(cells[width:]):
                raise InputError(
                    f"{path}, line {offset + reader.line_num}: {len(cells)} cells under a header "
                    f"of {width}. Put quotes around any cell that holds {separator!r}, such as a "
                    "number with a decimal comma."
                )
            rows.append((offset + reader.line_num, (cells + [""] * width)[:width]))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {offset + reader.line_num}: not CSV ({error}). Check its quotes."
        ) from None
    return rows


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
