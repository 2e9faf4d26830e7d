"""Which station each row is about, where the row itself does not say."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike
from aoecheck.visibility.pass_lists.headings import Parties, Party
from aoecheck.visibility.pass_lists.sections import Row
from aoecheck.visibility.timeline import clean_name, name_key

_Pair = tuple[Party, Party]
_STATION_WORD = re.compile(r"(?i)station|facility|ground|^o?gs(?![a-z])")
_SATELLITE_WORD = re.compile(r"(?i)satellite|spacecraft|^sat(?![a-z])")


@dataclass(frozen=True)
class SheetRows:
    path: PathLike
    title: str  # of a workbook's sheet, if several have passes
    rows: Sequence[Row]


def with_stations(
    sheets: Sequence[SheetRows], chosen: Sequence[str]
) -> tuple[list[SheetRows], list[str]]:
    """The sheets with a station in every row, and warnings.

    Args:
        sheets: as they were read.
        chosen: the stations that the user named, if any.
    """
    rows = [row for sheet in sheets for row in sheet.rows]
    pairs = list(dict.fromkeys(row.parties.pair for row in rows if row.parties.pair))
    roles = {pair: _roles(pair, pairs, chosen, sheets) for pair in pairs}
    named = {row.parties.station for row in rows} | {one.station for one in roles.values()}
    labels = [_labels(sheet, name) for sheet, name in zip(sheets, _file_names(sheets), strict=True)]
    unnamed = list(dict.fromkeys(label for some in labels for label in some if label))
    names = _names_for(unnamed, [name for name in chosen if not _is_among(name, named)])
    shared = _names_of_several_stations(rows)
    result = []
    warnings = []
    for sheet, own_labels in zip(sheets, labels, strict=True):
        resolved = []
        for row, label in zip(sheet.rows, own_labels, strict=True):
            parties = roles[row.parties.pair] if row.parties.pair else row.parties
            if label:
                parties = replace(parties, station=names[label])
            elif row.station_id and (parties.station in shared or row.station_id in chosen):
                own_name = f"{parties.station} {row.station_id}"
                station = row.station_id if row.station_id in chosen else own_name
                parties = replace(parties, station=station)
            resolved.append(replace(row, parties=parties))
        result.append(replace(sheet, rows=resolved))
        if (sections := len(set(own_labels) - {""})) > 1:
            warnings.append(
                f"{sheet.path}: its {sections} sections name no station, and were taken as one "
                "station each. If they are one station's satellites, export them with their names."
            )
    return result, warnings


def _is_among(name: str, names: Sequence[str] | set[str]) -> bool:
    return name_key(name) in map(name_key, names)


def _roles(
    pair: _Pair, pairs: Sequence[_Pair], chosen: Sequence[str], sheets: Sequence[SheetRows]
) -> Parties:
    """STK and MATLAB list either end first. The best evidence that tells them apart decides."""

    def evidence(end: Party) -> tuple[bool, ...]:
        return (
            end.is_station is True,
            end.is_station is not False,
            _is_among(end.name, chosen),
            not all(end in other for other in pairs),  # A lone satellite is in every pair.
            bool(_STATION_WORD.search(end.name)),
            not _SATELLITE_WORD.search(end.name),
        )

    left, right = pair
    if evidence(left) > evidence(right):
        return Parties(left.name, right.name)
    if evidence(left) < evidence(right) or len(pairs) == 1:
        return Parties(right.name, left.name)
    place = next(row.place for sheet in sheets for row in sheet.rows if row.parties.pair == pair)
    raise InputError(
        f"{place}: either {excerpt(left.name)} or {excerpt(right.name)} could be the station. "
        "Name the stations with `stations`."
    )


def _file_names(sheets: Sequence[SheetRows]) -> list[str]:
    """With the folder, where two files would otherwise have one name."""
    names = [sheet.title or Path(sheet.path).stem for sheet in sheets]
    uses = Counter(map(name_key, names))
    return [
        clean_name(name if uses[name_key(name)] == 1 else f"{sheet.path} {sheet.title}")
        for sheet, name in zip(sheets, names, strict=True)
    ]


def _labels(sheet: SheetRows, file_name: str) -> list[str]:
    """By row: a stand-in for its station, or nothing if it names one.

    STK's CSV puts one station after the other with no name, and counts each one's passes from 1.
    """
    sections = []
    section = 0
    for row in sheet.rows:
        is_named = bool(row.parties.station or row.parties.pair)
        if not is_named and (section == 0 or (row.counter == "1" and not row.parties.satellite)):
            section += 1
        sections.append(0 if is_named else section)
    if _is_merely_reordered(sheet.rows) or section == 1:
        return [file_name if number else "" for number in sections]
    return [f"{file_name} {number}" if number else "" for number in sections]


def _is_merely_reordered(rows: Sequence[Row]) -> bool:
    """A second section would have a second pass number 1."""
    return sum(row.counter == "1" for row in rows) < 2


def _names_for(labels: Sequence[str], free_names: Sequence[str]) -> dict[str, str]:
    """A name goes to the one file that is called after it, and the others go in order."""
    names = {}
    for name in free_names:
        exact = [label for label in labels if name_key(label) == name_key(name)]
        fitting = exact or [label for label in labels if _has_word(label, name)]
        if len(fitting) == 1 and fitting[0] not in names:
            names[fitting[0]] = name
    other_labels = [label for label in labels if label not in names]
    other_names = [name for name in free_names if name not in names.values()]
    if len(other_labels) == len(other_names):
        names.update(zip(other_labels, other_names, strict=True))
    return {label: names.get(label, label) for label in labels}


def _has_word(label: str, name: str) -> bool:
    def words(text: str) -> str:
        return " ".join(["", *re.findall(r"[^\W_]+", text.casefold()), ""])

    return words(name) in words(label)


def _names_of_several_stations(rows: Sequence[Row]) -> set[str]:
    """In SatNOGS only the number is unique."""
    numbers = defaultdict(set)
    for row in rows:
        if row.station_id:
            numbers[row.parties.station].add(row.station_id)
    return {name for name, found in numbers.items() if len(found) > 1}
