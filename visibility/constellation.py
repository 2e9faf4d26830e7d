"""Which satellite of several serves when."""

import itertools
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

from aoecheck.visibility.timeline import Interval, Passes, Sightings, Turn, merged

SATELLITE_RULE = (
    "One satellite serves until another sees more of the stations. Of those that see the most, "
    "the one that will do so for longest takes over."
)


def served_in_turn(satellites: Mapping[str, Sightings], window: Interval, dated: bool) -> Passes:
    """The passes of whichever satellite serves, by `SATELLITE_RULE`. Ties go by name."""
    if len(satellites) == 1:
        (only,) = satellites.values()
        return Passes(only, window, dated)
    turns = _turns({name: _View(sightings) for name, sightings in satellites.items()})
    ends = [turn.start for turn in turns[1:]] + [window[1]]
    served: dict[str, list[Interval]] = {station: [] for station in next(iter(satellites.values()))}
    for turn, end in zip(turns, ends, strict=False):
        for station, intervals in satellites[turn.satellite].items():
            served[station] += cut_to(intervals, turn.start, end)
    stations = {station: merged(intervals) for station, intervals in served.items()}
    return Passes(stations, window, dated, turns)


def cut_to(intervals: Sequence[Interval], start: Fraction, end: Fraction) -> list[Interval]:
    """The parts of ordered intervals that lie between two times."""
    found = []
    index = bisect_right(intervals, start, key=lambda interval: interval[1])
    while index < len(intervals) and intervals[index][0] < end:
        rises, sets = intervals[index]
        found.append((max(rises, start), min(sets, end)))
        index += 1
    return found


class _View:
    """How many stations one satellite sees, from each time at which that changes."""

    def __init__(self, sightings: Sightings) -> None:
        changes: Counter[Fraction] = Counter()
        for start, end in itertools.chain.from_iterable(sightings.values()):
            changes[start] += 1
            changes[end] -= 1
        self.times = sorted(changes)
        self.counts = list(itertools.accumulate(changes[time] for time in self.times))

    def drops_below(self, count: int, after: Fraction) -> Fraction:
        later = range(bisect_right(self.times, after), len(self.times))
        return next(self.times[index] for index in later if self.counts[index] < count)


def _turns(views: Mapping[str, _View]) -> list[Turn]:
    changes: dict[Fraction, dict[str, int]] = defaultdict(dict)
    for name, view in views.items():
        for time, count in zip(view.times, view.counts, strict=True):
            changes[time][name] = count
    turns: list[Turn] = []
    seeing: dict[str, int] = {}
    for now in sorted(changes):
        seeing = {name: count for name, count in (seeing | changes[now]).items() if count}
        most = max(seeing.values(), default=0)
        serving_sees = seeing.get(turns[-1].satellite, 0) if turns else 0
        if most > serving_sees:
            best = sorted(name for name, count in seeing.items() if count == most)
            until = {name: views[name].drops_below(most, now) for name in best}
            turns.append(Turn(now, max(best, key=until.__getitem__)))
    return turns
