"""The photometer's housekeeping, and the faults that show in it. All numbers are nominal."""

from collections.abc import Callable

import numpy as np

from herschel_stream.simulator.model import Array, Request

STEADY = {
    "BOL_TEMP_EV": 0.29,
    "BOL_BIAS_BLUE": 2.6,
    "BOL_BIAS_RED": 2.0,
    "BOL_VH_BLIND": 2.31,
    "BOL_VRL": 2.3,
    "PHOT_CS1_TEMP": 55.0,
    "PHOT_CS2_TEMP": 60.0,
}
_EXCURSIONS = {
    "cooler": ("BOL_TEMP_EV", 0.06),
    "bias": ("BOL_BIAS_RED", 0.5),
    "source-temperature": ("PHOT_CS2_TEMP", 2.0),
}
FAULTS = {fault: f"{name} is out of limits for a while" for fault, (name, _) in _EXCURSIONS.items()}


def housekeeping(
    request: Request, start: float, end: float, stage: Callable[[Array], Array], times: Array
) -> dict[str, Array]:
    """`stage` gives the XY stage's millimetres. A fault lasts from 40% to 60% of the observation."""
    random = request.random(3, int(times[0]))
    values = {name: value * random.normal(1, 1e-5, len(times)) for name, value in STEADY.items()}
    for fault in request.faults & _EXCURSIONS.keys():
        name, step = _EXCURSIONS[fault]
        values[name] += step * (np.abs((times - start) / (end - start) - 0.5) < 0.1)
    return {**values, **dict(zip(("XY_STAGE_X", "XY_STAGE_Y"), stage(times).T, strict=True))}
