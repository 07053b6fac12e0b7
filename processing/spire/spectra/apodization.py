"""Functions that taper an interferogram, trading resolution for lower side lobes."""

from dataclasses import replace
from typing import Literal

import numpy as np

from processing.common.inputs import Array
from processing.common.series import Series
from processing.common.steps import Split, step
from processing.spire.interferograms.scan_set import ScanSet

Apodization = Literal[
    "none",
    "hanning",
    "gaussian",
    "norton_beer_1.1",
    "norton_beer_1.2",
    "norton_beer_1.3",
    "norton_beer_1.4",
    "norton_beer_1.5",
    "norton_beer_1.6",
    "norton_beer_1.7",
    "norton_beer_1.8",
    "norton_beer_1.9",
    "norton_beer_2.0",
]

# Naylor and Tahic (2007): the coefficients of (1 − u²)ⁱ for i = 0, 1, 2, 4, 6, 8.
_POWERS = (0, 1, 2, 4, 6, 8)
_NORTON_BEER = {
    "1.1": (0.701551, -0.639244, 0.937693),
    "1.2": (0.396430, -0.150902, 0.754472),
    "1.3": (0.237413, -0.065285, 0.827872),
    "1.4": (0.153945, -0.141765, 0.987820),
    "1.5": (0.077112, 0.0, 0.703371, 0.219517),
    "1.6": (0.039234, 0.0, 0.630268, 0.234934, 0.095563),
    "1.7": (0.020078, 0.0, 0.480667, 0.386409, 0.112845),
    "1.8": (0.010172, 0.0, 0.344429, 0.451817, 0.193580),
    "1.9": (0.004773, 0.0, 0.232473, 0.464562, 0.298191),
    "2.0": (0.002267, 0.0, 0.140412, 0.487172, 0.256200, 0.113948),
}
_GAUSSIAN_END = 0.01  # The Gaussian's height at the end of the scan. Nominal.


def taper(function: str, u: Array) -> Array:
    """A(u), where u is the path difference over the greatest. A(0) is 1, so the flux of a line is kept."""
    if function == "none":
        return np.ones_like(u)
    if function == "hanning":
        return np.asarray(np.cos(np.pi / 2 * u) ** 2)
    if function == "gaussian":
        return np.asarray(_GAUSSIAN_END ** (u**2))
    coefficients = _NORTON_BEER[function.removeprefix("norton_beer_")]
    return np.asarray(sum(c * (1 - u**2) ** power for c, power in zip(coefficients, _POWERS, strict=False)))


@step("apodizeInterferograms", scope="chain")
def apodize(sets: Series[ScanSet], *, function: Apodization = "norton_beer_1.5") -> Series[ScanSet] | Split:
    """Beside the primary branch, start one whose interferograms the transform multiplies by `function`."""
    if function == "none":
        return sets
    apodized = sets.map(lambda scans: replace(scans, apodization=function, variant=(*scans.variant, "apodized")))
    return Split({"primary": sets, "apodized": apodized})
