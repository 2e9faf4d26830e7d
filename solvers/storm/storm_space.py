"""The state space of a file that only Storm reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from aoecheck.models.languages.batch import Context
from aoecheck.models.languages.expressions import Expression, Literal, Variable
from aoecheck.models.languages.locations import Place
from aoecheck.models.languages.network import Names, Reward
from aoecheck.models.languages.operators import Type
from aoecheck.models.languages.state_space import StateSpace
from aoecheck.models.languages.values import Values
from aoecheck.models.mdp.general import Earnings, Origin, stochastic
from aoecheck.solvers.storm.exchange import StormBuild
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Rationals


@dataclass(frozen=True)
class _WholeFile(Place):
    path: str

    def __str__(self) -> str:
        return self.path


class StormSpace(StateSpace):
    def __init__(self, build: StormBuild, path: str, constants: Mapping[str, Expression]) -> None:
        self._build = build
        place = _WholeFile(path)
        try:
            transitions, self._row_warnings = stochastic(build.mdp)
        except InputError as error:
            raise place.error(str(error)) from None
        values = dict(constants)
        for name, column in build.mdp.variables.items():
            values[name] = Variable(type=Type.BOOL if column.dtype == bool else Type.INT, name=name)
        labels = {name: Variable(type=Type.BOOL, name=f'"{name}"') for name in build.labels}
        rewards = [Reward(name, place) for name in sorted([*build.earnings, *build.reward_faults])]
        names = Names(values, labels, tuple(rewards), rewards_are_ordered=False)
        bare = replace(build.mdp, transitions=transitions, rewards={})
        super().__init__(bare, build.deadlocks, names, Context())
        for name, label in labels.items():
            self.define(label, Values(build.labels[name]))

    @property
    def origin(self) -> Origin:
        return Origin.STORM

    @property
    def numbers(self) -> str:
        return "exact" if self._build.is_exact else "float"

    def warnings(self) -> list[str]:
        found = [*self._row_warnings, *super().warnings(), *self._build.warnings]
        if not self._build.is_exact:
            found.append("Storm could only build this model in floating point, which rounds it.")
        return found

    def _earnings(self, reward: Reward) -> Earnings:
        if isinstance(reward.of_state, Literal):  # a property's count of the steps
            by_state = Rationals.coded(
                np.zeros(self.bare.states, dtype=int), [reward.of_state.value]
            )
            return Earnings(by_state, by_state[self.bare.row_state])
        if reward.name in self._build.reward_faults:
            raise reward.place.error(self._build.reward_faults[reward.name])
        return self._build.earnings[reward.name]
