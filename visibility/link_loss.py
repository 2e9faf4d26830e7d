"""The chance that a request succeeds, from a link's elevation and range."""

import math
from dataclasses import dataclass

import numpy as np

from aoecheck.visibility.timeline import Floats


@dataclass(frozen=True)
class LossTable:
    """A link's whole loss by elevation: linear in dB between rows, and level above the last."""

    elevations: tuple[float, ...]  # in degrees, rising
    decibels: tuple[float, ...]

    def transmission(self, elevations: Floats, ranges: Floats) -> Floats:
        return 10 ** (-np.interp(elevations, self.elevations, self.decibels) / 10)


@dataclass(frozen=True)
class Optics:
    """A Gaussian beam, widened by pointing errors and dimmed by the air. In metres and radians."""

    wavelength: float
    beam_waist: float
    receiver_radius: float
    pointing_error: float
    zenith_transmission: float
    system_efficiency: float

    def transmission(self, elevations: Floats, ranges: Floats) -> Floats:
        """Of one mode, at elevations in degrees and ranges in km."""
        metres = 1000 * ranges
        diffraction = self.wavelength * metres / (math.pi * self.beam_waist)
        jitter = 2 * self.pointing_error * metres
        width_squared = self.beam_waist**2 + diffraction**2 + jitter**2
        caught = -np.expm1(-2 * self.receiver_radius**2 / width_squared)
        air_masses = 1 / np.maximum(np.sin(np.radians(elevations)), 1e-9)
        return self.system_efficiency * self.zenith_transmission**air_masses * caught


@dataclass(frozen=True)
class LinkLoss:
    """A request sends `modes` photons at once, and succeeds if any arrives."""

    channel: LossTable | Optics
    modes: int

    def success(self, elevations: Floats, ranges: Floats) -> Floats:
        """At elevations in degrees and ranges in km."""
        transmission = self.channel.transmission(elevations, ranges)
        with np.errstate(divide="ignore"):  # A lossless link has the logarithm of 0.
            return -np.expm1(self.modes * np.log1p(-transmission))
