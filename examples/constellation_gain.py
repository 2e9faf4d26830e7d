"""The AoE and the key per day, against the number of satellites of an invented constellation.

Usage: python examples/constellation_gain.py [MOST_SATELLITES [DAYS]]
It writes constellation.png. Each point is a proved optimum, for the satellites that `fit` picks.
"""

import json
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import aoecheck

MOST_SATELLITES = int(sys.argv[1]) if len(sys.argv) > 1 else 16
DAYS = float(sys.argv[2]) if len(sys.argv) > 2 else 2
SLOT_SECONDS = 1  # Real slots are a hundred times shorter, which gives more key and takes longer.
HARDWARE = {"p_swap": 0.8, "cutoff": 3, "noise": "werner", "coherence_time": 20}


def satellite(number, count):
    """Elements in the OMM format: each satellite has its own plane, 600 km up and tilted by 60°."""
    return {
        "OBJECT_NAME": f"RING {number + 1}",
        "EPOCH": "2030-01-01T00:00:00",
        "MEAN_MOTION": 14.9,
        "ECCENTRICITY": 0,
        "INCLINATION": 60,
        "RA_OF_ASC_NODE": 360 * number / count,
        "ARG_OF_PERICENTER": 0,
        "MEAN_ANOMALY": 137.5 * number % 360,
        "BSTAR": 0,
    }


def scenario_with(count):
    with tempfile.TemporaryDirectory() as folder:
        elements = Path(folder) / "ring.json"
        elements.write_text(json.dumps([satellite(number, count) for number in range(count)]))
        fitted = aoecheck.fit(
            tle=elements,
            all_satellites=True,
            stations=["West=47.0,8.0", "East=52.0,13.0"],
            days=DAYS,
            slot_seconds=SLOT_SECONDS,
            schedule=True,
            optics=Path(__file__).with_name("optics.toml"),
            modes=100,
            settings=HARDWARE,
        )
    return fitted.scenario


counts = [2**power for power in range(MOST_SATELLITES.bit_length())]
minutes = []
bits_per_day = []
print("satellites  AoE (minutes)  key (bits per day)")
for count in counts:
    scenario = scenario_with(count)
    freshest = aoecheck.solve(scenario)
    richest = aoecheck.solve(scenario, objective="key-rate")
    assert freshest.verdict == richest.verdict == "verified"
    minutes.append(freshest.value * SLOT_SECONDS / 60)
    bits_per_day.append(richest.value * 86400 / SLOT_SECONDS)
    print(f"{count:10}  {minutes[-1]:13.1f}  {bits_per_day[-1]:18.0f}")

figure = Figure(figsize=(8, 3.4), layout="constrained")
panels = {"Least average AoE (minutes)": minutes, "Most secret key (bits per day)": bits_per_day}
for axes, (label, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    axes.loglog(counts, values, marker="o")
    axes.set(xlabel="Satellites", ylabel=label)
    axes.set_xticks(counts, map(str, counts))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()
    axes.grid(alpha=0.25)
figure.savefig("constellation.png", dpi=200)
