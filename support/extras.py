"""Dependencies that only some users need."""

from importlib.util import find_spec

from aoecheck.support.errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InputError(
            f"{purpose} needs the package {module}, which is not installed. Install the extra "
            f"aoecheck[{extra}]: in a clone, run pip install '.[{extra}]'."
        )
