"""How good a delivered pair still is, and how much secret key it gives."""

from typing import Any

import gmpy2
from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Scenario

# Irrational rewards are kept to far better than this, and each proof allows for it.
MARGIN = mpq(1, 2**100)
_BITS = 192
_LEAST_EXPONENT = -200  # Anything smaller is lost in the margin, and is long as a fraction.


def decay(scenario: Scenario, age: int) -> Any:
    """The factor by which a pair has decayed at this age."""
    if scenario.coherence_time is None:
        return mpq(1)
    exponent = max(-age / mpq(scenario.coherence_time), _LEAST_EXPONENT)
    with gmpy2.context(precision=_BITS):
        return mpq(gmpy2.exp(exponent))


def werner_parameter(scenario: Scenario, age: int) -> Any:
    """Of a pair delivered at this age."""
    parameter = decay(scenario, age)
    for fidelity in scenario.link_fidelity:
        parameter *= (4 * mpq(fidelity) - 1) / 3
    return parameter


def key_fraction(werner: Any) -> Any:
    """BB84's asymptotic secret bits per pair with this Werner parameter."""
    error = (1 - mpq(werner)) / 2
    if error <= 0:
        return mpq(1)
    with gmpy2.context(precision=_BITS):
        entropy = -error * gmpy2.log2(error) - (1 - error) * gmpy2.log2(1 - error)
        return max(mpq(1 - 2 * entropy), mpq(0))
