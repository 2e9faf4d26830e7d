"""The queries that go with an exported scenario. The first is its objective."""

from aoecheck.models.objectives import AOE, KEY_RATE, RATE, Objective
from aoecheck.models.repeater.scenario import Scenario

_COMMENTS = {
    AOE: "The average AoE.",
    RATE: "Deliveries per slot.",
    KEY_RATE: "Secret bits per slot.",
}


def prism_properties(scenario: Scenario, objective: Objective, is_chain: bool) -> str:
    least = "" if is_chain else "min"
    most = "" if is_chain else "max"
    if objective.is_total:
        lines = [
            "// The expected slots to the first delivery.",
            f'R{{"slots"}}{least}=? [ F "delivered" ];',
            "// The links attempted until then.",
            f'R{{"attempts"}}{least}=? [ F "delivered" ];',
        ]
        return "\n".join(lines) + "\n"
    averages = [objective, RATE, KEY_RATE] if scenario.noise == "werner" else [objective, RATE]
    lines = ["// PRISM computes long-run averages for chains only; Storm for MDPs too."]
    for average in dict.fromkeys(averages):
        way = most if average.maximise else least
        lines += [f"// {_COMMENTS[average]}", f'R{{"{average.reward}"}}{way}=? [ S ];']
    if objective.needs_aoe:
        lines += [
            "// The chance that the AoE falls below its cap within ten slots.",
            f'P{most}=? [ F<=10 "below_cap" ];',
            "// The links attempted until it does.",
            f'R{{"attempts"}}{least}=? [ F "below_cap" ];',
        ]
    return "\n".join(lines) + "\n"
