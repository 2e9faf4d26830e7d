"""Time zones, alone or after a time of day."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from aoecheck.support.errors import InputError, excerpt

# Abbreviations with one meaning the world over. CST, IST and BST each have several.
_HOURS_EAST = {
    **dict.fromkeys(("Z", "UTC", "UTCG", "UT", "GMT", "WET"), 0),
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "EDT": -4,
    "EST": -5,
    "MDT": -6,
    "PDT": -7,
    "PST": -8,
}
_OFFSET = r"(?:UTC|GMT|UT)? ?(?P<sign>[-+]) ?(?P<hours>\d{1,2})(?::?(?P<minutes>[0-5]\d))?"
# A name or a remark may stand beside an offset: GMT+0100 (CET), +01:00[Europe/Rome], +0100 CET.
_OFFSET_WITH_REMARK = re.compile(
    rf"(?:(?P<leading>[A-Z]{{3,5}}) )??\(?{_OFFSET}\)?(?: ?[(\[].*[)\]]| (?P<name>[A-Z]{{3,5}}))?",
    re.IGNORECASE,
)


def read_zone(text: str, place: str) -> tzinfo:
    """An offset is east of Greenwich if positive, also after GMT, and overrules any name."""
    name = text.strip()
    found = _OFFSET_WITH_REMARK.fullmatch(name)
    if found and int(found["hours"]) < 24:
        size = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
        offset = -size if found["sign"] == "-" else size
        # In "EST +5" the sign is POSIX's, which counts westwards.
        named_hours = _HOURS_EAST.get((found["leading"] or found["name"] or "").upper())
        if not named_hours or offset == timedelta(hours=named_hours):
            return timezone(offset)
    bare = re.sub(r"(?i)^(Z|UTC|GMT) ?[(\[][A-Z ]+[)\]]$", r"\1", name).strip("()[]")
    if bare.upper() in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[bare.upper()]))
    try:
        if "/" in bare:
            return ZoneInfo(bare)
    except (KeyError, ValueError, OSError):
        pass
    raise InputError(
        f"{place}: the time zone {excerpt(name)} is unknown or ambiguous. Write an offset such as "
        "+08:00, or a name such as Asia/Shanghai."
    )
