"""The checker's one entry point: from a certificate's text to a verdict."""

import json
from typing import TYPE_CHECKING

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.errors import InputError
from aoecheck.verification.checker.claims import Subject, check_claim
from aoecheck.verification.checker.fields import Field
from aoecheck.verification.checker.reading import Certificate, read_certificate
from aoecheck.verification.checker.scenario_subject import ScenarioSubject
from aoecheck.verification.checker.verdicts import Finding, Range, Refuted, Verdict, is_closed
from aoecheck.verification.checker.work import Effort

if TYPE_CHECKING:
    from aoecheck.verification.checker.model_subject import ModelFinder

_TOO_WIDE = "the bounds hold, but are wider than the relative tolerance {:g}"


def check_certificate(
    text: str,
    find_model: "ModelFinder | None" = None,
    *,
    exact: bool = False,
    patient: bool = False,
) -> Finding:
    """Prove a certificate's claim again. Raises `InputError` if it is malformed or too large.

    Args:
        text: the certificate.
        find_model: gives the model that the certificate names, if it is not for a scenario.
        exact: use exact rationals throughout, even where that is slow.
        patient: do the work even if it is out of proportion to the certificate's length.
    """
    certificate = read_certificate(text)
    subject = _subject(certificate, find_model, Effort(exact, patient))
    verdict: Verdict = "verified"
    problem = None
    caveats = []
    try:
        caveats = check_claim(subject)
    except Refuted as failure:
        verdict = "refuted"
        problem = str(failure)
    else:
        if not _are_closed(subject.ranges(), certificate):
            verdict = "inconclusive"
            problem = _TOO_WIDE.format(certificate.tolerance)
    budgets = json.loads(json.dumps(certificate.head["budgets"].value, default=_as_written))
    return Finding(
        verdict=verdict,
        claim=certificate.claim,
        bounds=certificate.bounds,
        tolerance=certificate.tolerance,
        subject={**subject.shown, "budgets": budgets},
        arithmetic=subject.arithmetic,
        problem=problem,
        caveats=tuple(caveats),
    )


def _are_closed(ranges: list[Range], certificate: Certificate) -> bool:
    """Each start's bounds, and the overall ones unless they only span those."""
    hull = Range(min(each.lower for each in ranges), max(each.upper for each in ranges))
    claimed = ranges if hull == certificate.bounds else [*ranges, certificate.bounds]
    return all(is_closed(*each, certificate.tolerance) for each in claimed)


def _subject(certificate: Certificate, find_model: "ModelFinder | None", effort: Effort) -> Subject:
    """Each kind of subject has a branch here."""
    if certificate.head["scenario"].is_given:
        scenario = _scenario(certificate.head["scenario"])
        if scenario.schedule is not None:
            # It needs SciPy, which is slow to import.
            from aoecheck.verification.checker.schedules.loop_subject import LoopSubject

            return LoopSubject(certificate, scenario, effort)
        return ScenarioSubject(certificate, scenario, effort)
    # SciPy is slow to import, and only a model needs it.
    from aoecheck.verification.checker.model_subject import ModelSubject

    if find_model is None:
        raise InputError("it is for a model, and none is given")
    return ModelSubject(certificate, find_model, effort)


def _scenario(field: Field) -> Scenario:
    if field["schedule"].is_given:
        field["schedule"].sequence()  # As a path, it would have some other file read.
    return Scenario.from_dict(field.record())


def _as_written(decimal: object) -> float | str:
    """A limit as a float only if that shows it exactly."""
    number = float(str(decimal))
    return number if Field(number).number() == Field(decimal).number() else str(decimal)
