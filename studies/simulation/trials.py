"""The delivery time, from independent trials that each start afresh and end with a delivery."""

from dataclasses import replace

import numpy as np

from aoecheck.studies.simulation.draws import Draws, MarkovSky
from aoecheck.studies.simulation.estimates import Interval, Simulation, interval_of, too_few
from aoecheck.studies.simulation.runs import CHUNK, PLOTTED_SLOTS, Run
from aoecheck.studies.simulation.tally import Tally
from aoecheck.support.progress import progress

_FIRST_GUESS = 16  # slots in a trial
_ENOUGH_TRIALS = 300  # With fewer, the times' skew spoils Student's interval.


def play_trials(run: Run, slots: int) -> Simulation:
    """Start trials until `slots` are played. The last may take as many again."""
    sky = MarkovSky(run.scenario, np.random.default_rng(run.seed))
    tally = Tally(run.scenario)
    run.batches.append(tally)
    times: list[int] = []
    while tally.slots < slots:
        progress("Simulating", tally.slots, slots)
        # Most trials end within twice the mean, so they can be drawn together.
        length = min(2 * tally.slots // len(times) if times else _FIRST_GUESS, CHUNK)
        together = sky.draw_afresh(CHUNK // length, length)
        for trial in range(len(together)):
            before = tally.slots
            if _play_trial(run, sky, together[trial], 2 * slots):
                times.append(tally.slots - before)
            if tally.slots >= slots:
                break
    return _result(run, times)


def _play_trial(run: Run, sky: MarkovSky, draws: Draws, last_slot: int) -> bool:
    """Whether it delivers before the run reaches `last_slot`."""
    tally = run.batches[0]
    run.player.restart()
    while tally.slots < last_slot:
        played = run.player.play(draws, until_delivery=True)
        tally.slots += len(played.aoes)
        if played.delivered:
            tally.delivered[played.delivered[0]] += 1
            return True
        sky.go_on_from(draws)
        draws = sky.draw(min(2 * len(draws), CHUNK))
    return False


def _result(run: Run, times: list[int]) -> Simulation:
    unfinished = run.batches[0].slots - sum(times)
    reason = too_few([len(times)])
    if unfinished and not reason:
        reason = f"one trial had delivered nothing after {unfinished:,} slots"
    counted = np.array(times) - run.player.game.uncounted_slots
    interval = Interval() if reason else interval_of(counted)
    shown = counted[:PLOTTED_SLOTS]
    result = run.result(interval, reason, np.array([np.arange(1, len(shown) + 1), shown]))
    if reason:
        warning = f"No estimate: {reason}. The run is too short, or the policy may never deliver."
    elif len(times) < _ENOUGH_TRIALS:
        needed = _ENOUGH_TRIALS * sum(times) / len(times)
        warning = (
            f"The run is too short for its interval to be trusted: it has {len(times)} trials. It "
            f"needs `slots` of at least about {needed:.1e}."
        )
    else:
        return result
    return replace(result, too_short=True, warnings=(warning,))
