"""The one family of errors that aoecheck raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class AoecheckError(Exception):
    """Base of every error that aoecheck raises on purpose."""


class InputError(AoecheckError, ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class SolverError(AoecheckError, RuntimeError):
    """The input is fine, but no answer was reached within the limits."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among `choices`."""
    names = list(choices)
    close = get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."


def excerpt(value: object, length: int = 40) -> str:
    """A user's value, quoted and cut short enough for a message."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= length else text[: length - 3] + "..."


def listing(names: Iterable[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    shown = ", ".join(name[:80] for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"
