"""The source: Gaussian lines in both sidebands on a flat continuum. All numbers are nominal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from herschel_stream.simulator.model import Array

_LINES = 6


@dataclass(frozen=True)
class Source:
    """Frequencies are in GHz in the LSR, and temperatures are T*_A in K, single sideband."""

    ra: float
    dec: float
    lines: list[dict[str, Any]]
    continuum: float

    def temperature(self, ghz: Array, resolution_ghz: float) -> Array:
        """As a spectrometer with a Gaussian response of that width sees it."""
        total = np.full(ghz.shape, self.continuum)
        for line in self.lines:
            width = np.hypot(line["fwhm_ghz"], resolution_ghz)
            near = np.abs(ghz - line["frequency_ghz"]) < 4 * width
            bell = np.exp(-4 * np.log(2) * ((ghz[near] - line["frequency_ghz"]) / width) ** 2)
            total[near] += line["peak"] * line["fwhm_ghz"] / width * bell
        return total


def draw_source(random: np.random.Generator, lo: float, if_range: tuple[float, float]) -> Source:
    """Each line has a stretch of the IF to itself, so that the sidebands do not blend."""
    ra, dec = random.uniform(0, 360), np.degrees(np.arcsin(random.uniform(-0.98, 0.98)))
    margin = 0.3  # GHz: more than the Doppler shift at 1.9 THz.
    low, span = if_range[0] + margin, (if_range[1] - if_range[0] - 2 * margin) / _LINES
    lines = [
        {
            "frequency_ghz": lo + sign * (low + span * (slot + random.uniform(0.3, 0.7))),
            "fwhm_ghz": random.uniform(0.008, 0.016) * max(lo / 600, 1),
            "peak": random.uniform(5, 20),
            "sideband": "USB" if sign > 0 else "LSB",
        }
        for slot, sign in enumerate(random.permutation([1, -1] * (_LINES // 2)).tolist())
    ]
    return Source(float(ra), float(dec), lines, random.uniform(0.1, 0.4))
