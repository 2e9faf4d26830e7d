"""What `solve` and `verify` need of a scenario, a schedule or a model, so as to treat all alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.objectives import AOE, Objective
from aoecheck.models.policy import Policy
from aoecheck.models.problem import Problem
from aoecheck.models.repeater.flat import Flat
from aoecheck.models.repeater.kernel import Kernel, build_kernel
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.verification.checker.verdicts import Refuted
from aoecheck.verification.course import Course
from aoecheck.verification.metrics import Metrics
from aoecheck.verification.proofs.proof import Proof

if TYPE_CHECKING:
    from aoecheck.verification.checker.model_subject import ModelFinder


@dataclass(frozen=True)
class Preferences:
    """How a user wants the proof to be found."""

    solver: str = "auto"  # or "renewal", or "policy-iteration"
    lp_solver: str | None = None  # for the small LPs that price budgets
    seconds: float = math.inf  # for tightening bounds that hold already


class Prover(ABC):
    """Proves things about one subject, to a relative `tolerance`. Making one solves nothing."""

    def __init__(self, tolerance: float, preferences: Preferences | None = None) -> None:
        self.tolerance = tolerance
        self.preferences = preferences or Preferences()

    @abstractmethod
    def optimum(self, objective: Objective = AOE, budgets: Sequence[Budget] = ()) -> Proof: ...

    @abstractmethod
    def exact_optimum(self, objective: Objective, seconds: float) -> Proof:
        """The optimum with `exact` set."""

    @abstractmethod
    def value_of(self, policy: Any, objective: Objective = AOE) -> Proof: ...

    @abstractmethod
    def states(self, proof: Proof) -> int: ...

    @abstractmethod
    def certificate(self, proof: Proof, claim: str) -> Callable[[], str]:
        """The call that writes it. `claim` is "optimum", "policy" or "infeasible"."""

    @abstractmethod
    def checking_seconds(self, proof: Proof) -> float:
        """About how long the checker takes for its certificate."""

    def recheck(self, certificate: str) -> None:
        """Put a certificate through the checker. Raises `Refuted` if it fails."""
        from aoecheck.verification.checker.checking import check_certificate

        finding = check_certificate(certificate, self._model_finder(), patient=True)
        if finding.verdict == "refuted":
            raise Refuted(finding.problem)

    def _model_finder(self) -> "ModelFinder | None":
        return None

    # For the cross-check, which writes out every transition.

    @abstractmethod
    def problem(self, proof: Proof) -> Problem:
        """The proof's question, for the independent methods to answer again."""

    @abstractmethod
    def on_mdp(self, proof: Proof) -> MdpPolicy:
        """The proof's policy, over the MDP of `problem`."""

    @abstractmethod
    def from_mdp(self, proof: Proof, policy: MdpPolicy) -> Policy:
        """A policy over the MDP of `problem`, as this prover keeps it."""

    def obstacle(self, proof: Proof, seconds: float) -> str | None:
        """Why `problem` cannot be written out and solved in this time, if it cannot."""
        return None


class RepeaterProver(Prover):
    """For a scenario, whether its sky is a Markov chain or a schedule."""

    def __init__(
        self, scenario: Scenario, tolerance: float, preferences: Preferences | None = None
    ) -> None:
        super().__init__(tolerance, preferences)
        self.scenario = scenario

    @cached_property
    def kernel(self) -> Kernel:
        return build_kernel(self.scenario)

    @abstractmethod
    def flat(self, top: int) -> Flat:
        """With every transition written out, and the AoE counter stopped at `top`."""

    @abstractmethod
    def scaled_down(self) -> "RepeaterProver | None":
        """One for a scenario with the same rules that every method can solve."""

    @abstractmethod
    def metrics(self, proof: Proof) -> Metrics | None: ...

    def course(self, proof: Proof) -> Course | None:
        """How the policy fares over time, if the sky is a schedule."""
        return None

    @abstractmethod
    def without_cap(self, policy: Any = None) -> Proof | None:
        """The average AoE with the cap removed, of the optimum or of a policy, if that is cheap."""

    def time_at_cap(self, policy: Any) -> float | None:
        """For a policy that was proved without the AoE. None unless it is quick to find."""
        return None

    @abstractmethod
    def rests_at_cap(self, proof: Proof) -> bool:
        """Whether the policy idles at the cap when it could request."""
