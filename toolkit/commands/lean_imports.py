"""SciPy imports all of NumPy, with its Fortran compiler and its test tools. No command uses those,
and they take a tenth of a short one's time."""

import sys
from importlib.util import LazyLoader, find_spec, module_from_spec

_SELDOM_USED = ("f2py", "polynomial", "testing")


def postpone_seldom_used() -> None:
    """They are still loaded if anything looks into them, as a user's policy may."""
    import numpy

    for part in _SELDOM_USED:
        name = f"numpy.{part}"
        if name in sys.modules:
            continue
        spec = find_spec(name)
        if spec is None or spec.loader is None:
            continue
        spec.loader = LazyLoader(spec.loader)
        module = module_from_spec(spec)
        sys.modules[name] = module
        spec.loader.exec_module(module)
        setattr(numpy, part, module)
