"""Which of a file's stations become the links."""

from collections.abc import Sequence

from aoecheck.models.repeater.scenario import MOST_LINKS
from aoecheck.support.errors import InputError, excerpt, listing, suggestion
from aoecheck.visibility.timeline import name_key


def links_among(place: str, stations: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """The chosen stations in their order, as the file spells them. By default, all of them."""
    known = {name_key(name): name for name in stations}
    links = []
    for name in chosen:
        if name_key(name) not in known:
            raise InputError(
                f"{place}: the station {excerpt(name)} is never visible: it has no pass. "
                + suggestion(name, stations)
            )
        links.append(known[name_key(name)])
    links = links or list(stations)
    if not 2 <= len(set(links)) == len(links) <= MOST_LINKS:
        raise InputError(
            f"{place}: found the station(s) {listing(map(excerpt, links), 12)}, but each of 2 to "
            f"{MOST_LINKS} links needs its own. One with no pass is never visible, and cannot be "
            "fitted. Add its passes, in this file or another, or pick stations with `stations`."
        )
    return links
