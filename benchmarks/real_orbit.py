"""Budgets and `verify` on Micius's Markov sky in slots of 10 ms, as whole processes."""

from measuring import ROOT, set_flags, table, target, timed

ORBIT = ROOT / "tests" / "data" / "sky" / "micius_10ms.toml"
BRIGHTER = set_flags({"cutoff": 12, "p_link": 0.02, "coherence_time": 50})
MOST_SECONDS = 60


def real_orbit():
    table("target", "measured", "")
    for budget in ("--max-attempts=0.003", "--min-fidelity=0.9"):
        for tolerance in ("1e-5", "1e-6"):
            found = timed("solve", ORBIT, *BRIGHTER, budget, f"--tolerance={tolerance}")
            text = f"`{budget}` proved to {tolerance}: {MOST_SECONDS} s"
            target(text, found, found.seconds <= MOST_SECONDS)
    found = timed("verify", ORBIT)
    measured = f"{found}; {found.result['basis']}"
    target(f"`verify`: {MOST_SECONDS} s", measured, found.seconds <= MOST_SECONDS)
