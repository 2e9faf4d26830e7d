"""Excel workbooks as text, so that every reader of tables takes them too."""

import io
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import MEGABYTE, PathLike, decoded, is_unicode, read_bytes

_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    """A sheet of a workbook, with tabs between its cells; or the whole of a text file."""

    place: str  # for messages
    text: str
    title: str = ""
    is_encoding_guessed: bool = False


def read_sheets(path: PathLike, max_megabytes: int) -> list[Sheet]:
    """At least one. A line of a sheet's text has the number of its row."""
    data = read_bytes(path, max_megabytes)
    if data.startswith(_OLD_EXCEL_MARK):
        raise InputError(f"{path}: an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    if not data.startswith(_ZIP_MARK):
        return [Sheet(str(path), decoded(data, path), is_encoding_guessed=not is_unicode(data))]
    try:
        return _workbook_sheets(path, data, max_megabytes) or [Sheet(str(path), "")]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(
            f"{path}: not a readable Excel workbook ({excerpt(error, 80)}). Save it as .xlsx or "
            "as CSV."
        ) from None


def _workbook_sheets(path: PathLike, data: bytes, max_megabytes: int) -> list[Sheet]:
    import openpyxl

    limit = max_megabytes * MEGABYTE
    too_large = InputError(
        f"{path}: unpacks to more than the {max_megabytes} MB limit for this kind of file. Save "
        "the table alone, as CSV."
    )
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise too_large
    sheets = []
    size = 0
    with warnings.catch_warnings(action="ignore"):  # They are about styles, which do not matter.
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for worksheet in workbook.worksheets:
            worksheet.reset_dimensions()  # Some programs state a wrong size.
            lines = []
            for row in worksheet.iter_rows(values_only=True):
                lines.append(_line(row))
                size += 1 + len(row) + len(lines[-1])
                if size > limit:
                    raise too_large
            if any(lines):
                place = f"{path}, sheet {excerpt(worksheet.title)}"
                sheets.append(Sheet(place, "\n".join(lines), worksheet.title))
    return sheets


def _line(row: Iterable[object]) -> str:
    cells = ("" if value is None else str(value) for value in row)
    return "\t".join(" ".join(cell.replace("\t", " ").splitlines()) for cell in cells).rstrip("\t")
