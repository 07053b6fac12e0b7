"""The spectrometer's housekeeping, and the faults that show in it. All numbers are nominal."""

import numpy as np

from herschel_stream.simulator.model import Array, Request

_STEADY = {
    "PS_BLUE_TEMP": 2.5,
    "PS_RED_TEMP": 1.8,
    "PS_BLUE_BIAS": 170.0,
    "PS_RED_BIAS": 42.0,
    "PS_CS1_TEMP": 55.0,
    "PS_CS2_TEMP": 60.0,
}
_EXCURSIONS = {
    "detector-temperature": ("PS_RED_TEMP", 0.5),
    "detector-bias": ("PS_BLUE_BIAS", 40.0),
    "source-temperature": ("PS_CS2_TEMP", 1.0),
}
FAULTS = {fault: f"{name} is out of limits for a while" for fault, (name, _) in _EXCURSIONS.items()}


def housekeeping(request: Request, end: float, times: Array) -> dict[str, Array]:
    """A fault lasts from 40% to 60% of the observation."""
    random = request.random(3, int(times[0]))
    values = {name: value * random.normal(1, 5e-5, len(times)) for name, value in _STEADY.items()}
    during = np.abs((times - request.start) / (end - request.start) - 0.5) < 0.1
    for name, step in (_EXCURSIONS[fault] for fault in request.faults & _EXCURSIONS.keys()):
        values[name] += step * during
    return values
