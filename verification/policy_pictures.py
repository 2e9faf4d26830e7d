"""Which pictures a policy for a Markov sky has. The painters are in studies/plots."""

from aoecheck.models.objectives import Objective
from aoecheck.models.repeater.policy_table import PolicyTable


def policy_pictures(policy: PolicyTable, objective: Objective) -> dict[str, str]:
    """As `Pictured._pictures` gives them, the most telling first."""
    scenario = policy.kernel.scenario
    pictures = {}
    if scenario.links == 2:
        pictures["policy"] = "policy_plot:policy_picture"
    of_aoe = {"distribution": "distribution_plot:aoe_picture"}
    of_delivery = {"delivery-time": "distribution_plot:delivery_picture"}
    pictures |= (of_aoe | of_delivery) if objective.needs_aoe else (of_delivery | of_aoe)
    if scenario.requests == "chosen":
        pictures["cutoffs"] = "cutoff_plot:cutoffs_picture"
    return pictures
