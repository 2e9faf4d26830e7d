"""`FILE.py:FUNCTION`. The file is run as an import would run it, so it is trusted code."""

import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from aoecheck.studies.simulation.callers import described, raised_at
from aoecheck.support.errors import InputError, excerpt, suggestion
from aoecheck.support.files import read_text

_SPELLING = re.compile(r"(?P<path>.+\.py)(?::(?P<name>[^/\\]*))?", re.IGNORECASE)
_MAX_MEGABYTES = 16


def function_path(text: str) -> Path | None:
    """The file that the text names, if it is a Python file."""
    found = _SPELLING.fullmatch(text)
    return Path(found["path"]).expanduser() if found else None


def load_function(text: str) -> tuple[Callable[..., Any], str]:
    """The function, and what to call it."""
    found = _SPELLING.fullmatch(text)
    assert found
    path = Path(found["path"]).expanduser()
    name = (found["name"] or "").strip().removesuffix("()")
    module = _run(path)
    defined = [
        key
        for key, value in inspect.getmembers(module, inspect.isfunction)
        if value.__module__ == module.__name__ and not key.startswith("_")
    ]
    if not name:
        example = defined[0] if defined else "FUNCTION"
        raise InputError(f"`policy`: name a function of {path}, as in {path}:{example}.")
    function = getattr(module, name, None)
    if not callable(function):
        remedy = suggestion(name, defined) if defined else f"Add one: def {name}(state): ..."
        raise InputError(f"{path}: has no function {excerpt(name)}. {remedy}")
    return function, f"{path.name}:{name}"


def _run(path: Path) -> ModuleType:
    source = read_text(path, _MAX_MEGABYTES)
    module = ModuleType(f"_aoecheck_policy_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # Dataclasses and pickle look their module up.
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # It may import its neighbours, as a script may.
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except SyntaxError as error:
        place = f"{error.filename or path}, line {error.lineno or 1}"
        raise InputError(f"{place}: is not valid Python: {error.msg}. Correct it.") from error
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path}: failed{raised_at(error)} while it was loaded: {described(error)}. Correct "
            'it, or put what is not a definition under `if __name__ == "__main__":`.'
        ) from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
    return module
