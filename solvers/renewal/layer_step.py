"""One slot's expectations over a layer of values: the renewal solver's innermost step."""

from collections.abc import Callable

import numpy as np

from aoecheck.models.repeater.kernel import Kernel
from aoecheck.support.rationals import Array

try:
    # The routines behind `@`, without checks that take longer than a small product itself. They
    # are private, so nothing depends on them: not the proofs, and not running at all.
    from scipy.sparse._sparsetools import csc_matvecs, csr_matvecs
except ImportError:
    csc_matvecs = csr_matvecs = None


def barriers(kernel: Kernel) -> Array:
    """[option, position]: infinity for an option that is not allowed, and 0 otherwise."""
    return np.where(kernel.allowed, 0.0, np.inf).reshape(len(kernel.actions), -1)


def continuation(kernel: Kernel, values: Array) -> Array:
    """[option, position]: the expectation of `values` (by position) if nothing is delivered."""
    ahead = kernel.sky.ahead(values.reshape(kernel.shape))
    return (kernel.stay @ ahead).reshape(len(kernel.actions), -1)


def restart(kernel: Kernel, reset_values: Array) -> Array:
    """[option, position]: the expectation of `reset_values` over the deliveries."""
    ahead = kernel.sky.ahead(reset_values.reshape(-1, kernel.shape[1]))
    return (kernel.deliver @ ahead).reshape(len(kernel.actions), -1)


def worth_function(kernel: Kernel, extra: Array) -> Callable[[Array], Array]:
    """From `values` to `continuation(kernel, values) + extra`, for use layer after layer."""
    if extra.dtype != float or csr_matvecs is None:
        return lambda values: continuation(kernel, values) + extra
    stay, shape, sky = kernel.stay.floats, kernel.shape, kernel.sky.floats.T.copy()
    matrix = (*stay.shape, shape[1], stay.indptr, stay.indices, stay.data)

    def worth(values: Array) -> Array:
        result = extra.copy()
        csr_matvecs(*matrix, values.reshape(shape).dot(sky), result)
        return result

    return worth


def arrival_function(kernel: Kernel) -> Callable[[Array], Array]:
    """From mass by option and position to where it is a slot later, if nothing is delivered."""
    stay, sky = kernel.stay.floats, kernel.sky.floats
    if csc_matvecs is None:
        return lambda mass: (stay.T @ mass.reshape(-1, len(sky))).dot(sky).ravel()
    transposed = (*stay.shape[::-1], len(sky), stay.indptr, stay.indices, stay.data)

    def arrivals(mass: Array) -> Array:
        result = np.zeros(kernel.shape)
        csc_matvecs(*transposed, mass, result)
        return result.dot(sky).ravel()

    return arrivals
