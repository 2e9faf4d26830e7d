"""Users' names in any script, drawn with whichever installed font has their letters."""

import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font

from aoecheck.studies.plots.figures import as_label

_LONGEST_NAME = 40


@dataclass(frozen=True)
class Lettering:
    """Text that Matplotlib can draw with `fontfamily=families`, and no empty boxes."""

    text: str
    families: list[str]

    @property
    def is_plain(self) -> bool:
        """Whether the usual font has all its letters."""
        return self.families == list(rcParams["font.family"])


def lettering(name: str, stand_in: str) -> Lettering:
    """`stand_in`, such as "station 2", is used if no installed font has the name's letters."""
    name = "".join(letter for letter in name if not unicodedata.category(letter).startswith("C"))
    if len(name) > _LONGEST_NAME:
        name = name[: _LONGEST_NAME - 1] + "…"
    families = list(rcParams["font.family"])
    missing = _missing(set(name), font_manager.findfont(font_manager.FontProperties()))
    for family, font_file in _other_fonts().items():
        if not missing:
            break
        still_missing = _missing(missing, font_file)
        if still_missing != missing:
            families.append(family)
            missing = still_missing
    if missing:
        return Lettering(stand_in, list(rcParams["font.family"]))
    return Lettering(as_label(name), families)


def _missing(letters: set[str], font_file: str) -> set[str]:
    with suppress(OSError, RuntimeError):
        font = FT2Font(font_file)
        if font.scalable:
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
    return letters


@cache
def _other_fonts() -> dict[str, str]:
    """Each family's regular file, sans-serif first. Last Resort has only a box for each letter."""
    files = {
        font.name: font.fname
        for font in font_manager.fontManager.ttflist
        if (font.weight, font.style, font.stretch) == (400, "normal", "normal")
        and "LastResort" not in font.name.replace(" ", "")
    }
    names = sorted(files, key=lambda name: ("Sans" not in name, "Mono" in name, name))
    return {name: files[name] for name in names}
