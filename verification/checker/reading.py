"""A certificate's outer layer: its format, its version and its claim."""

import json
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.limits import allowed_bytes
from aoecheck.verification.checker.claims import Subject, check_bounds
from aoecheck.verification.checker.fields import claimed, field
from aoecheck.verification.checker.inequalities import never_delivering
from aoecheck.verification.checker.scenario_subject import ScenarioSubject
from aoecheck.verification.checker.verdicts import Refuted

FORMAT = "aoecheck-certificate"
VERSION = 1
_BYTES_PER_EXPLORED_STATE = 2000


def parse(text: str) -> dict[str, Any]:
    try:
        certificate = json.loads(text, parse_float=Decimal, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not JSON ({error})") from None
    if not isinstance(certificate, dict) or certificate.get("format") != FORMAT:
        raise InputError("not an aoecheck certificate")
    if field(certificate, "version", int) != VERSION:
        raise InputError(
            f"format version {excerpt(certificate['version'])} is not one that this release reads; "
            "upgrade aoecheck"
        )
    if field(certificate, "claim", str) not in ("optimum", "policy", "infeasible"):
        raise InputError(f"unknown claim {excerpt(certificate['claim'])}")
    return certificate


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """With a key given twice, a reader could see one claim while the other is checked."""
    if len(record := dict(pairs)) != len(pairs):
        raise ValueError("a key is given twice")
    return record


def bounds_of(record: Any) -> tuple[Any, Any]:
    lower, upper = (claimed(field(record, key, object), key) for key in ("lower", "upper"))
    return lower, upper


def check(certificate: dict[str, Any], subject_of: Callable[[dict[str, Any]], Subject]) -> None:
    """Return if the certificate proves its claim about the subject, and raise `Refuted` if not."""
    try:
        subject = subject_of(certificate)
        if isinstance(subject, ScenarioSubject):
            _check_scenario(certificate, subject)
        else:
            _check_model(certificate, subject)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, KeyError, AttributeError, OverflowError) as error:
        raise InputError(f"a witness has the wrong shape ({error})") from None


def _check_scenario(certificate: dict[str, Any], subject: ScenarioSubject) -> None:
    ends = bounds_of(certificate)
    if ends[0] != math.inf or certificate["claim"] == "infeasible":
        check_bounds(subject, certificate, [ends])
        return
    plan = None
    if certificate["claim"] == "policy":
        plan = subject.plan(certificate["witnesses"]["policies"][0]["policy"])
    if subject.scenario.max_age is not None or subject.maximise or ends[1] != math.inf:
        raise Refuted("an infinite lower bound needs an AoE with no cap, and no finite upper one")
    if not never_delivering(subject.rules, plan, allowed_bytes() // _BYTES_PER_EXPLORED_STATE):
        raise Refuted("the AoE is not infinite: every state can still lead to a delivery")


def _check_model(certificate: dict[str, Any], subject: Subject) -> None:
    starts = field(certificate, "initial_states", list)
    if [field(start, "state", dict) for start in starts] != subject.initial_states:
        raise Refuted("the initial states listed are not the model's")
    claims = [bounds_of(start) for start in starts]
    check_bounds(subject, certificate, claims)
    lower, upper = bounds_of(certificate)
    for number, (least, most) in enumerate(claims):
        if lower > least or upper < most:
            raise Refuted(f"the overall bounds fail at the initial state number {number}")
