"""From a policy of any kind to its player."""

from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.naming import Action, Segment
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.schedules.schedule_policy import SchedulePolicy
from aoecheck.studies.simulation.baseline_moves import baseline_move, habits_of
from aoecheck.studies.simulation.callers import Caller, Choice, PolicyFunction
from aoecheck.studies.simulation.game import Game, Memory, bits_of
from aoecheck.studies.simulation.players import PlainPlayer, Player
from aoecheck.studies.simulation.recalling_player import RecallingPlayer

Playable = Baseline | PolicyFunction | PolicyTable | SchedulePolicy

# On a shorter chain or run, remembering slots beats loading the compiler.
_LEAST_COMPILED_LINKS = 5
_LEAST_COMPILED_SLOTS = 50_000


def player_for(game: Game, policy: Playable, name: str, seed: int, slots: int) -> Player:
    """`slots` is about how many it will play."""
    if isinstance(policy, Baseline):
        return _baseline_player(game, policy, name, seed, slots)
    if isinstance(policy, PolicyFunction):
        # It is asked in every slot, since it may keep notes, or draw numbers of its own.
        return PlainPlayer(game, name, policy.steady_aoe, Caller(game, policy).ask, seed)
    if isinstance(policy, PolicyTable):
        return _table_player(game, policy, name, seed)
    ask = Caller(game, PolicyFunction(policy, name)).ask
    eras = sorted(set(policy.rule_slot.tolist()))
    return RecallingPlayer(game, name, policy.last_aoe, ask, seed, eras)


def _table_player(game: Game, table: PolicyTable, name: str, seed: int) -> Player:
    def choice(visible: int, memory: Memory, aoe: int, _: int) -> Choice:
        pattern = tuple(bits_of(visible, game.links))
        actions = table.decide(pattern, tuple(map(Segment._make, memory)), aoe)
        lottery = tuple((action.code(game.links), chance) for action, chance in actions)
        return lottery if len(lottery) > 1 else lottery[0][0]

    return RecallingPlayer(game, name, table.last_aoe, choice, seed)


def _baseline_player(game: Game, baseline: Baseline, name: str, seed: int, slots: int) -> Player:
    habits = habits_of(baseline, game.scenario.cutoff)
    if game.links >= _LEAST_COMPILED_LINKS and slots >= _LEAST_COMPILED_SLOTS:
        from aoecheck.studies.simulation.compiled_player import CompiledPlayer

        return CompiledPlayer(game, name, habits)

    def code(visible: int, memory: Memory, *_: int) -> int:
        swaps, requests = baseline_move(habits, game.variant, bits_of(visible, game.links), memory)
        return Action(tuple(swaps), tuple(requests)).code(game.links)

    return RecallingPlayer(game, name, 1, code, seed)
