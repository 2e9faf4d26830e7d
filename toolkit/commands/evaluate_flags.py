"""The flags of `evaluate`."""

import aoecheck
from aoecheck import defaults
from aoecheck.commands import options as o
from aoecheck.commands.output import run


def evaluate(
    scenario: o.ScenarioFile,
    policy: o.PolicyName,
    settings: o.Settings = None,
    objective: o.Objective = "aoe",
    tau: o.Tau = defaults.TAU,
    tolerance: o.Tolerance = defaults.TOLERANCE,
    certificate: o.Certificate = None,
    policy_out: o.PolicyOut = None,
    max_memory: o.MaxMemory = None,
    json: o.Json = False,
) -> None:
    """Prove a policy's value, and how far it is from optimal."""
    run(
        lambda: aoecheck.evaluate(
            o.source_with(scenario, settings, certificate, policy_out),
            policy,
            objective=objective,
            tau=tau,
            tolerance=tolerance,
            certificate=certificate,
            policy_out=policy_out,
            max_memory=max_memory,
        ),
        json,
    )
