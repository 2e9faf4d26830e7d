"""Who was visible when: as passes in seconds, and as runs of slots."""

import functools
import itertools
import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from aoecheck.models.repeater.naming import Pattern
from aoecheck.models.repeater.scenario import MOST_LINKS
from aoecheck.support.errors import InputError, excerpt, suggestion

Interval = tuple[Fraction, Fraction]
UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def station_key(name: str) -> str:
    """The same for spellings that differ in case, accents, spacing or punctuation."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return "".join(filter(str.isalnum, letters)) or name


def merged(intervals: Iterable[Interval]) -> list[Interval]:
    result: list[Interval] = []
    for start, end in sorted(intervals):
        if result and start <= result[-1][1]:
            result[-1] = (result[-1][0], max(result[-1][1], end))
        elif start < end:
            result.append((start, end))
    return result


def overlap(first: Sequence[Interval], second: Sequence[Interval]) -> Sequence[Interval]:
    found, other = [], 0
    for start, end in first:
        while other < len(second) and second[other][1] <= start:
            other += 1
        for begins, ends in second[other:]:
            if begins >= end:
                break
            found.append((max(start, begins), min(end, ends)))
    return found


@dataclass(frozen=True)
class Passes:
    """Each link's passes, in the order of the links, within the window that was observed.
    Times are in seconds: since 1970 in UTC if `dated`, and otherwise since the user's own zero."""

    stations: Mapping[str, Sequence[Interval]]
    window: Interval
    dated: bool

    def time_text(self, seconds: Fraction) -> str:
        if not self.dated:
            return repr(float(seconds)).removesuffix(".0")
        moment = UNIX_EPOCH + timedelta(microseconds=round(seconds * 10**6))
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def shared(self) -> Sequence[Interval]:
        return functools.reduce(overlap, self.stations.values())

    def in_order(self, names: Sequence[str] | None) -> "Passes":
        """Only these stations, in this order; or with None all of them."""
        known = {station_key(name): name for name in self.stations}
        for name in names or ():
            if station_key(name) not in known:
                raise InputError(
                    f"the station {excerpt(name)} is never visible: it has no pass. "
                    + suggestion(name, known.values())
                )
        chosen = [known[station_key(name)] for name in names] if names else list(self.stations)
        if not 2 <= len(set(chosen)) == len(chosen) <= MOST_LINKS:
            raise InputError(
                f"found the station(s) {excerpt(', '.join(chosen), 100)}, but each of 2 to "
                f"{MOST_LINKS} links needs its own. One with no pass is never visible, and cannot "
                "be fitted. Add its passes, or pick stations with `stations`."
            )
        return Passes({name: self.stations[name] for name in chosen}, self.window, self.dated)

    def runs(self, slot_seconds: Fraction) -> list[tuple[Pattern, int]]:
        """Patterns with the slots that each lasts. A slot is visible if its start is in a pass."""
        first, last = self.window

        def slot(seconds: Fraction) -> int:
            return math.ceil((min(max(seconds, first), last) - first) / slot_seconds)

        changes: dict[int, Counter[int]] = {0: Counter(), slot(last): Counter()}
        for link, (name, intervals) in enumerate(self.stations.items()):
            if not any(slot(start) < slot(end) for start, end in intervals):
                raise InputError(
                    f"the station {excerpt(name)} is never visible for a slot, so nothing can be "
                    "fitted. Observe for longer, lower the least elevation, or use shorter slots."
                )
            for start, end in intervals:
                changes.setdefault(slot(start), Counter())[link] += 1
                changes.setdefault(slot(end), Counter())[link] -= 1
        open_passes: Counter[int] = Counter()
        runs = []
        for now, then in itertools.pairwise(sorted(changes)):
            open_passes.update(changes[now])
            runs.append(
                (tuple(int(open_passes[i] > 0) for i in range(len(self.stations))), then - now)
            )
        return joined(runs)


def joined(runs: Iterable[tuple[Pattern, int]]) -> list[tuple[Pattern, int]]:
    groups = itertools.groupby(runs, key=lambda run: run[0])
    return [(pattern, sum(length for _, length in group)) for pattern, group in groups]
