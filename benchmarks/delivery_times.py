"""The least delivery time under the rules of Iñesta and others, each in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time

from measuring import peak_megabytes

# By nodes: the value to expect, and the seconds and megabytes allowed.
TARGETS = {
    5: (26.779449, 0.2, None),
    6: (None, None, None),
    7: (121.149538, 15, None),
    8: (None, 300, 8000),
}
REPEAT_SECONDS = 3.0


def measure(nodes):
    """The best time of a few proofs, imports left out."""
    from aoecheck import Scenario, solve

    scenario = Scenario(
        p_link=0.5,
        p_swap=0.5,
        cutoff=2,
        visibility=[1] * (nodes - 1),
        swaps="instant",
        swap_age="max",
        requests="always",
    )
    times = []
    while sum(times) < REPEAT_SECONDS:
        started = time.perf_counter()
        result = solve(scenario, objective="delivery-time")
        times.append(time.perf_counter() - started)
    return {
        "verdict": result.verdict,
        "value": result.value,
        "states": result.states,
        "seconds": min(times),
        "megabytes": peak_megabytes(resource.getrusage(resource.RUSAGE_SELF)),
    }


def delivery_times():
    print("\n| nodes | states | delivery time | proved in | memory | target | |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for nodes, (value, seconds, megabytes) in TARGETS.items():
        output = subprocess.check_output([sys.executable, __file__, str(nodes)], env=environment)
        found = json.loads(output)
        is_met = (
            found["verdict"] == "verified"
            and (value is None or abs(found["value"] - value) < 1e-6)
            and (seconds is None or found["seconds"] <= seconds)
            and (megabytes is None or found["megabytes"] <= megabytes)
        )
        cells = [
            str(nodes),
            f"{found['states']:,}",
            f"{found['value']:.6f}",
            f"{found['seconds']:.3g} s",
            f"{found['megabytes']:.0f} MB",
            "none" if seconds is None else f"{seconds} s",
            "met" if is_met else "MISSED",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        delivery_times()
