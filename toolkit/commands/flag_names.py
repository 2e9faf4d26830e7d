"""From the parameters that messages name to the flags of the running command.

Below the command line, a message writes a parameter as `max_attempts`, and one with a value as
`date_order=dmy`. A scenario key with a value, such as `max_age=None`, becomes a `--set`.
"""

import re
from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

from typer.core import TyperCommand

_PARAMETER = re.compile(r"`([a-z_]+)(?:=([^`]*))?`")
_flags: ContextVar[Mapping[str, str]] = ContextVar("flags")


class Command(TyperCommand):
    """Refuses a flag that is repeated in vain, and tells `with_flags` its flags."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for parameter, count in given.items():
            if count > 1 and not parameter.multiple and not getattr(parameter, "is_flag", False):
                ctx.fail(
                    f"{parameter.opts[0]} takes one value, but is given {count} times. Keep one."
                )
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        options = [parameter for parameter in self.params if parameter.opts[0].startswith("--")]
        _flags.set({str(option.name): option.opts[0] for option in options})
        return super().invoke(ctx)


def with_flags(message: str) -> str:
    return _PARAMETER.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    name, value = found.groups()
    flags = _flags.get({})
    if value == "None":
        value = "none"
    if name in flags:
        return flags[name] if value is None else f"{flags[name]} {value}"
    if value is not None and "settings" in flags:
        return f"--set {name}={value}"
    return found[0]
