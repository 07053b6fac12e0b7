"""The mixer: what comes in through both sidebands, with its own noise. All numbers are nominal."""

from dataclasses import dataclass

import numpy as np
from scipy import constants

from herschel_stream.simulator import spacecraft
from herschel_stream.simulator.hifi.schedule import Integration
from herschel_stream.simulator.hifi.sky import Source
from herschel_stream.simulator.model import Array
from processing.calibration.hifi import HifiCalibration

HOT_LOAD, COLD_LOAD = 100.0, 10.0  # K.
RECEIVER_TEMPERATURE = {"1": 80.0, "2": 130.0, "3": 190.0, "4": 350.0, "5": 900.0, "6": 1200.0, "7": 1300.0}
_TELESCOPE, _EMISSIVITY = 88.0, 0.01
_STANDING_WAVE_KELVIN, _STANDING_WAVE_GHZ = 0.15, 0.095


def planck(kelvin: float, ghz: Array | float) -> Array:
    """The power of a black body in one mode, over k."""
    energy = constants.h * np.asarray(ghz) * 1e9
    return np.asarray(energy / constants.k / (np.exp(energy / (constants.k * kelvin)) - 1))


@dataclass(frozen=True)
class Receiver:
    """`lo` is in GHz. `phases` set its ripples."""

    cal: HifiCalibration
    band: str
    lo: float
    source: Source
    phases: Array

    def noise_temperature(self, if_ghz: Array) -> Array:
        return np.asarray(RECEIVER_TEMPERATURE[self.band[0]] * (1 + 0.05 * np.sin(if_ghz * 1.9 + self.phases[0])))

    def gain(self, if_ghz: Array, time: float) -> Array:
        """The bandpass, near 1, which drifts by 0.2% over 25 minutes."""
        drift = 1 + 0.002 * np.sin(2 * np.pi * time / 1500 + self.phases[1])
        return np.asarray(drift * (1 + 0.15 * np.sin(if_ghz * 7.3 + self.phases[2])))

    def temperature(self, one: Integration, if_ghz: Array, resolution_ghz: float) -> Array:
        """The double-sideband temperature at the mixer, with its noise."""
        band, total = self.cal.band(self.band), self.noise_temperature(if_ghz)
        for sign, gain in ((1, band["usb_gain"]), (-1, 1 - band["usb_gain"])):
            ghz = self.lo + sign * if_ghz
            if one.view in ("HOT", "COLD"):
                hot = band["eta_hot"] if one.view == "HOT" else 1 - band["eta_cold"]
                total = total + gain * (hot * planck(HOT_LOAD, ghz) + (1 - hot) * planck(COLD_LOAD, ghz))
                continue
            total = total + gain * _EMISSIVITY * planck(_TELESCOPE, ghz)
            if one.view == one.centred:
                at_rest = ghz / spacecraft.seen_over_lsr([one.time], self.source.ra, self.source.dec)
                total = total + gain * band["forward_efficiency"] * self.source.temperature(at_rest, resolution_ghz)
        if one.view not in ("HOT", "COLD"):  # Each chopper position has a path, and so a ripple, of its own.
            phase = self.phases[3] + self.cal.chopper(one.view)["voltage"]
            total = total + _STANDING_WAVE_KELVIN * np.sin(2 * np.pi * if_ghz / _STANDING_WAVE_GHZ + phase)
        return total
