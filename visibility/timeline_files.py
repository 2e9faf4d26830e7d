"""From files of passes, or a trace, to each link's passes."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from aoecheck.support.errors import InputError, excerpt, listing
from aoecheck.support.files import PathLike
from aoecheck.support.workbooks import Sheet, read_sheets
from aoecheck.visibility.pass_lists.pass_file import passes_of
from aoecheck.visibility.pass_lists.roles import SheetRows
from aoecheck.visibility.pass_lists.sections import has_passes, read_rows
from aoecheck.visibility.timeline import Passes
from aoecheck.visibility.times import TimeFormat
from aoecheck.visibility.trace_file import read_trace

MAX_MEGABYTES = 64
_Files = dict[PathLike, list[Sheet]]


def read_timeline(
    paths: Sequence[PathLike],
    slot_seconds: Fraction | None,
    given: TimeFormat,
    stations: Sequence[str] | None,
) -> Passes:
    """Pass lists, or one trace of 0 and 1: their content tells which.

    Args:
        paths: one or more files.
        slot_seconds: the length of a slot. Only a trace can do without.
        given: what the user says of a list's times.
        stations: those to use, in the order of the links.
    """
    files = _read_files(paths)
    first = paths[0]
    if len(files) == 1 and not any(map(has_passes, files[first])):
        passes = read_trace(files[first][0], slot_seconds or Fraction(1), stations or ())
        return _with_encoding_warnings(passes, files)
    if slot_seconds is None:
        raise InputError(f"{first}: a pass list needs the slot's length. Add `slot_seconds=S`.")
    return _pass_lists(files, given, stations or (), ())


def read_pass_lists(
    paths: Sequence[PathLike], given: TimeFormat, stations: Sequence[str], satellites: Sequence[str]
) -> Passes:
    """Only these stations and satellites, unless none is named."""
    return _pass_lists(_read_files(paths), given, stations, satellites)


def _read_files(paths: Sequence[PathLike]) -> _Files:
    files: _Files = {}
    for path in paths:
        if any(Path(path).resolve() == Path(other).resolve() for other in files):
            raise InputError(f"{path}: is given twice. Give each station's own file.")
        files[path] = read_sheets(path, MAX_MEGABYTES)
    return files


def _pass_lists(
    files: _Files, given: TimeFormat, stations: Sequence[str], satellites: Sequence[str]
) -> Passes:
    found = []
    warnings = []
    for path, sheets in files.items():
        tables = [(sheet.title, read_rows(sheet)) for sheet in sheets]
        filled = [(title, rows) for title, rows in tables if rows]
        if not filled and any(map(has_passes, sheets)):
            raise InputError(f"{path}: no passes under the header. Add rows of station,start,end.")
        if not filled:
            raise InputError(
                f"{path}: no header row found. Start the table with station,start,end, or give an "
                "access report with the start and the end of each pass."
            )
        found += [SheetRows(path, title if len(filled) > 1 else "", rows) for title, rows in filled]
        if unused := [excerpt(title) for title, rows in tables if not rows]:
            warnings.append(f"{path}: no table of passes was found on the sheet {listing(unused)}.")
    passes = passes_of(found, given, stations, satellites)
    return _with_encoding_warnings(passes.warned(*warnings), files)


def _with_encoding_warnings(passes: Passes, files: _Files) -> Passes:
    if "".join(passes.stations).isascii():
        return passes
    guessed = [sheet for sheets in files.values() for sheet in sheets if sheet.is_encoding_guessed]
    warnings = [
        f"{sheet.place} is not in UTF-8, and was read as Windows-1252. If the stations' names or "
        "their order look wrong, save it as UTF-8."
        for sheet in guessed
    ]
    return passes.warned(*warnings)
