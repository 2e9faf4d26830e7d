"""`fit` on an invented constellation, as a whole process."""

import json
import tempfile
from pathlib import Path

from measuring import ROOT, timed

LOSSES = ROOT / "examples" / "loss-table.csv"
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
            command = ["fit", "--tle=walker.json", *STATIONS, "--all-satellites", "--schedule"]
            command += [f"--slot-seconds={slot}", "--output=sky.toml"]
            if has_losses:
                command += ["--loss-table", str(LOSSES)]
            seconds = timed(*command, folder=folder).seconds
            table = (folder / "sky-schedule.csv").read_bytes()
        rows = len(table.splitlines()) - 1
        print(
            f"| {count} | {slot} s | {'yes' if has_losses else 'no'} | {seconds:.1f} s | {rows:,} "
            f"| {len(table) / 2**20:.2g} MB |",
            flush=True,
        )


if __name__ == "__main__":
    fitting()
