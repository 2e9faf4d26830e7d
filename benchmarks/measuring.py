"""What the benchmarks share: timing a whole command, and printing tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PAPER = ROOT / "examples" / "mostly-visible.toml"


class Timed(NamedTuple):
    result: dict
    seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.3g} s, {self.megabytes:.0f} MB"


def peak_megabytes(usage):
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def set_flags(settings):
    return [f"--set={key}={value}" for key, value in settings.items()]


def timed(*arguments, folder=None, package=None):
    """One `aoecheck` command, which must end with the status 0; from another `package` if given."""
    line = [sys.executable, "-m", "aoecheck", *map(str, arguments), "--json"]
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    started = time.perf_counter()
    with subprocess.Popen(
        line, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, line)
    return Timed(json.loads(output), time.perf_counter() - started, peak_megabytes(usage))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def target(text, measured, is_met):
    row(text, measured, "met" if is_met else "MISSED")
