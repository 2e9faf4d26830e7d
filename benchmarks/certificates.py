"""The size of large certificates, and the time and memory of `check` as a whole process."""

import tempfile
from pathlib import Path

from measuring import PAPER, row, set_flags, table, target, timed

LONG_MEMORY = {"p_swap": 0.5, "max_age": "none"}
CASES = {
    "cutoff 20, cap 500 (856,436 states)": {"cutoff": 20, "max_age": 500, "p_link": 0.1},
    "cutoff 100, no cap": {"cutoff": 100, "p_link": 0.01, **LONG_MEMORY},
    "cutoff 300, no cap": {"cutoff": 300, "p_link": 0.003, **LONG_MEMORY},
}
MOST_EXACT_CUTOFF = 20


def certificates():
    table("scenario", "certificate", "`check`", "`check --exact`")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "proof.json"
        for name, settings in CASES.items():
            timed("solve", PAPER, *set_flags(settings), "--certificate", path)
            size = path.stat().st_size / 1e6
            checked = timed("check", path)
            exact = "-"
            if settings["cutoff"] <= MOST_EXACT_CUTOFF:
                exact = timed("check", path, "--exact")
            row(name, f"{size:.3g} MB", checked, exact)
    table("target", "measured", "")
    is_met = size < 50 and checked.seconds <= 120 and checked.megabytes <= 2000
    target("cutoff 300: under 50 MB, checked in 120 s and 2 GB", checked, is_met)
