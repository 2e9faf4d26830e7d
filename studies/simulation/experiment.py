"""One whole simulation, and setting it beside a proof."""

from dataclasses import replace

from aoecheck.models.objectives import Objective, objective_named
from aoecheck.models.repeater.key_values import MOST_LINKS
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.schedules.schedule import Schedule
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.studies.simulation.estimates import Simulation
from aoecheck.studies.simulation.game import Game
from aoecheck.studies.simulation.lineup import Playable, player_for
from aoecheck.studies.simulation.runs import Run, play_markov, play_schedule, replay
from aoecheck.studies.simulation.trials import play_trials
from aoecheck.verification.proofs.prover import RepeaterProver
from aoecheck.verification.results import Verification

LEAST_SLOTS = 1000
USUAL_SLOTS = 1_000_000
_MOST_QUICK_STATES = 5_000_000
_MOST_QUICK_OUTCOMES = 1_000_000


def play(
    scenario: Scenario,
    policy: Playable,
    name: str,
    objective: Objective,
    seed: int,
    slots: int | None = None,
    trace: Schedule | None = None,
) -> Simulation:
    length = slots or USUAL_SLOTS
    run = Run(player_for(Game(scenario), policy, name, seed, length), objective, seed)
    if trace:
        return replay(run, trace)
    if scenario.schedule:
        return play_schedule(run, scenario.schedule, slots)
    return play_trials(run, length) if objective.is_total else play_markov(run, length)


def is_quick_to_prove(scenario: Scenario) -> bool:
    """Whether a policy's value can be proved in about the time that a simulation takes."""
    if scenario.links > MOST_LINKS:
        return False
    if scenario.schedule is None:
        size = estimate(scenario)
        states = size.layer_states * least_top(scenario)
    else:
        size = estimate(scenario.replace(schedule=None, visibility=[0.5] * scenario.links))
        states = size.memories * scenario.schedule.visible_slots
    return size.outcomes <= _MOST_QUICK_OUTCOMES and states <= _MOST_QUICK_STATES


def with_simulation(result: Verification, prover: RepeaterProver, seed: int) -> Verification:
    """A run as one more check. It can warn, but it is no proof, so the verdict stands."""
    assert isinstance(result.policy, Playable)
    objective = objective_named(result.objective)
    proved = prover.value_of(result.policy, objective).bounds.value
    run = play(prover.scenario, result.policy, "the optimal policy", objective, seed)
    warnings = list(run.warnings)
    if run.value is not None and run.lower is not None and run.upper is not None:
        # By chance a 95% interval misses one time in twenty, but hardly ever by its own width.
        allowed = run.upper - run.lower + result.tolerance * run.value
        if abs(proved - run.value) > allowed and not run.too_short:
            warnings.append(
                f"The simulation gives {run.value:.6g}, far from the proved {proved:.6g}."
            )
    run = replace(run, model_value=proved)
    return replace(result, simulation=run, warnings=(*result.warnings, *warnings))
