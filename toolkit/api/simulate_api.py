"""`simulate`."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from aoecheck import defaults
from aoecheck.api.fit_api import read_pass_source
from aoecheck.api.inputs import Source, require_outputs, resolve_scenario
from aoecheck.api.policy_sources import OPTIMAL, PolicySource, resolve_policy
from aoecheck.studies.simulation import LEAST_SLOTS, Simulation, replay, simulate_markov
from aoecheck.support.decimals import whole_number
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike
from aoecheck.support.limits import memory_limit
from aoecheck.verification.proofs.prover import Prover
from aoecheck.visibility.pass_file import (
    is_pass_list,
)
from aoecheck.visibility.times import TimeFormat


def simulate(
    scenario: Source,
    policy: PolicySource = OPTIMAL,
    *,
    slots: int | None = None,
    seed: int = 0,
    tau: int = defaults.TAU,
    trace: PathLike | None = None,
    stations: Sequence[str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
    plot: PathLike | None = None,
    max_memory: float | None = None,
) -> Simulation:
    """Play a policy, under the scenario's visibility or over `trace`: a pass list, or a row of 0
    and 1 per slot. The result has a confidence interval, and is not a proof."""
    require_outputs(plots=[plot], inputs=(scenario, policy, trace))
    subject, seed = resolve_scenario(scenario, "simulate"), whole_number(seed, "`seed`", 0)
    if trace and slots is not None:
        raise InputError("`slots` does not go with `trace`, whose length is its own. Leave it out.")
    length = whole_number(defaults.SLOTS if slots is None else slots, "`slots`", LEAST_SLOTS)
    runs, doubts = None, list[str]()
    if trace:
        is_list, slot = is_pass_list(trace), subject.slot_seconds or Fraction(1)
        if is_list and subject.slot_seconds is None:
            raise InputError(f"{trace}: a pass list needs the slot's length. Add `slot_seconds=S`.")
        given = TimeFormat(date_order, timezone, time_unit)
        found, doubts = read_pass_source(trace, is_list, slot, given, stations)
        if len(found.stations) != subject.links:
            raise InputError(
                f"{trace}: {len(found.stations)} stations for {subject.links} links. Pick one per "
                "link with `stations`."
            )
        runs = found.runs(slot)
    with memory_limit(max_memory):
        prover = Prover(subject, defaults.TOLERANCE)
        table, _, warnings = resolve_policy(policy, prover, tau)
        result = replay(table, runs, seed) if runs else simulate_markov(table, length, seed)
        result = replace(
            result,
            model_value=prover.value_of(table).value,
            value_seconds=result.value * float(subject.slot_seconds)
            if subject.slot_seconds
            else None,
            warnings=(*doubts, *warnings, *result.warnings),
        )
    if plot:
        from aoecheck.studies.plots.figures import save
        from aoecheck.studies.plots.pictures import course_plot

        save(course_plot(result), plot)
    return result
