"""The size of large certificates, and the time and memory of `check` as a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PAPER = Path(__file__).resolve().parent.parent / "examples" / "mostly-visible.toml"
LONG_MEMORY = {"p_swap": 0.5, "max_age": "none"}
CASES = {
    "cutoff 20, cap 500 (856,436 states)": {"cutoff": 20, "max_age": 500, "p_link": 0.1},
    "cutoff 100, no cap": {"cutoff": 100, "p_link": 0.01, **LONG_MEMORY},
    "cutoff 300, no cap": {"cutoff": 300, "p_link": 0.003, **LONG_MEMORY},
}
MOST_EXACT_CUTOFF = 20


def timed(*arguments):
    """The seconds and the peak megabytes of a command, which must end in `verified`."""
    line = [sys.executable, "-m", "aoecheck", *map(str, arguments)]
    started = time.perf_counter()
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, line)
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return time.perf_counter() - started, usage.ru_maxrss / per_megabyte


def certificates():
    print("\n| scenario | certificate | `check` | `check --exact` |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "proof.json"
        for name, settings in CASES.items():
            flags = [f"--set={key}={value}" for key, value in settings.items()]
            timed("solve", PAPER, *flags, "--certificate", path)
            size = path.stat().st_size / 1e6
            seconds, megabytes = timed("check", path)
            exact = "-"
            if settings["cutoff"] <= MOST_EXACT_CUTOFF:
                exact = f"{timed('check', path, '--exact')[0]:.3g} s"
            cost = f"{seconds:.3g} s, {megabytes:.0f} MB"
            print(f"| {name} | {size:.3g} MB | {cost} | {exact} |", flush=True)
    outcome = "met" if size < 50 and seconds <= 120 and megabytes <= 2000 else "MISSED"
    print(f"\nCutoff 300 under 50 MB, checked in 2 minutes and 2 GB: {outcome}")
