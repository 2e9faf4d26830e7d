"""Invented orbits, written as the files that users have."""

from sgp4.api import Satrec
from sgp4.exporter import export_omm
from sgp4.io import fix_checksum

from helpers import DATA, EXAMPLES

SKY_DATA = DATA / "sky"
TLE = EXAMPLES / "invented.tle"
STATIONS = ["West=47.0,8.0", "East=52.0,13.0"]


def tle_text(
    name="SAT",
    number="90001",
    day=1.0,
    inclination=97.8,
    node=40.0,
    eccentricity=0.001,
    perigee=90.0,
    anomaly=270.0,
    motion=14.9,
    kind=0,
    drag=" 00000-0",
):
    first = f"1 {number}U 30001A   30{day:012.8f}  .00000000  00000-0 {drag} {kind}  999"
    second = (
        f"2 {number} {inclination:8.4f} {node:8.4f} {round(eccentricity * 1e7):07d} "
        f"{perigee:8.4f} {anomaly:8.4f} {motion:11.8f}    1"
    )
    return f"{name}\n{fix_checksum(first)}\n{fix_checksum(second)}\n"


def omm_fields(text):
    name, first, second = text.splitlines()
    return export_omm(Satrec.twoline2rv(first, second), name)
