"""`fit` on an invented constellation, as a whole process."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LOSSES = Path(__file__).resolve().parent.parent / "examples" / "loss-table.csv"
STATIONS = ["--station", "47,8", "--station", "52,13"]
PLANES = 10
# Satellites, the slot in seconds, and whether the links have losses.
CASES = [(1, 0.01, True), (100, 1, False), (100, 1, True), (100, 0.01, True)]


def elements(number):
    return {
        "OBJECT_NAME": f"WALKER {number + 1}",
        "EPOCH": "2030-01-01T00:00:00",
        "MEAN_MOTION": 14.9,
        "ECCENTRICITY": 0,
        "INCLINATION": 60,
        "RA_OF_ASC_NODE": 360 * (number % PLANES) / PLANES,
        "ARG_OF_PERICENTER": 0,
        "MEAN_ANOMALY": 3.6 * number,
        "BSTAR": 0,
    }


def fitting():
    print("\n| satellites | slot | losses | 14 days fitted in | rows | schedule file |")
    print("| --- | --- | --- | --- | --- | --- |")
    for count, slot, has_losses in CASES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "walker.json").write_text(json.dumps(list(map(elements, range(count)))))
            command = [sys.executable, "-m", "aoecheck", "fit", "--tle", "walker.json", *STATIONS]
            command += [
                "--all-satellites",
                "--schedule",
                f"--slot-seconds={slot}",
                "-o",
                "sky.toml",
            ]
            if has_losses:
                command += ["--loss-table", str(LOSSES)]
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds = time.perf_counter() - started
            table = (folder / "sky-schedule.csv").read_bytes()
        rows = len(table.splitlines()) - 1
        print(
            f"| {count} | {slot} s | {'yes' if has_losses else 'no'} | {seconds:.1f} s | {rows:,} "
            f"| {len(table) / 2**20:.2g} MB |",
            flush=True,
        )


if __name__ == "__main__":
    fitting()
