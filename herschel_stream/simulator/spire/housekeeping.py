"""Temperatures and bias, and the faults that show in them. All numbers are nominal."""

import numpy as np

from herschel_stream.simulator.model import Array, Request

_STEADY = {"SP_SCAL_TEMP": 4.5, "SP_SCAL2_TEMP": 14.0, "SP_SCAL4_TEMP": 6.0, "SP_BATH_TEMP": 0.3, "SP_BIAS_V": 31.0}
_SWING_KELVIN, _SWING_SECONDS = 0.05, 40000.0  # The telescope follows the spacecraft's attitude over hours.
_READING_NOISE = 3e-6
_MISREADINGS = {"bath-temp": ("SP_BATH_TEMP", 0.05), "bias": ("SP_BIAS_V", 6.0)}
FAULTS = {
    "bath-temp": "the detectors' bath reads too warm for a while",
    "bias": "the detectors' bias reads too high for a while",
    "scal-temp": "SCAL4 is too warm throughout",
    "telescope-temp": "the secondary mirror is too cold throughout",
}


def true_values(request: Request, seconds: Array) -> dict[str, Array]:
    """At so many seconds from the start."""
    primary, phase = request.random(2).uniform((86, 0), (90, 2 * np.pi))
    swing = _SWING_KELVIN * np.sin(2 * np.pi * seconds / _SWING_SECONDS + phase)
    secondary = 68.0 if "telescope-temp" in request.faults else primary - 4
    values = {name: np.full(np.shape(seconds), value) for name, value in _STEADY.items()}
    values["SP_SCAL4_TEMP"] += 3.0 * ("scal-temp" in request.faults)
    return {**values, "SP_M1_TEMP": primary + swing, "SP_M2_TEMP": secondary + swing}


def readings(request: Request, duration: float, times: Array) -> dict[str, Array]:
    """A misreading lasts from 40% to 60% of the observation."""
    random, seconds = request.random(3, int(times[0])), times - request.start
    values = {k: v * random.normal(1, _READING_NOISE, len(times)) for k, v in true_values(request, seconds).items()}
    for name, step in (_MISREADINGS[fault] for fault in sorted(request.faults & _MISREADINGS.keys())):
        values[name] += step * (np.abs(seconds / duration - 0.5) < 0.1)
    return values
