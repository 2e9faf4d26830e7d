"""Writing a result's policy and certificate."""

from dataclasses import replace
from typing import TypeVar

from aoecheck.support.files import PathLike, write_text
from aoecheck.support.progress import progress
from aoecheck.verification.results import Solution

_Result = TypeVar("_Result", bound=Solution)


def saved(result: _Result, policy_out: PathLike | None, certificate: PathLike | None) -> _Result:
    """The result, with a warning for each file that it has nothing for."""
    warnings = list(result.warnings)
    if policy_out and result.policy:
        from aoecheck.models.repeater.policy_file import write_policy

        progress("Writing the policy")
        write_policy(policy_out, result.policy)
    elif policy_out:
        warnings.append(f"{policy_out} was not written: there is no policy.")
    if certificate and result._certificate:
        progress("Writing the certificate")
        write_text(certificate, result._certificate())
    elif certificate:
        warnings.append(f"{certificate} was not written: this result has no certificate.")
    # The proof behind it holds a solver's memory, and cannot be pickled.
    return replace(result, warnings=tuple(warnings), _certificate=None)
