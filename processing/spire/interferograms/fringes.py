"""Channel fringes: an etalon in the light path repeats the central burst far out in the interferogram."""

from dataclasses import replace
from typing import Literal

import numpy as np

from processing.calibration.spire import SpireCalibration
from processing.common.steps import step
from processing.errors import CalibrationError
from processing.spire.interferograms import burst
from processing.spire.interferograms.scan_set import ScanSet
from processing.spire.spectra.apodization import Apodization

_ECHO_REACH = 0.3  # Path difference in cm from an echo's middle to where it has died out.


@step("channelFringeCorrection")
def correct_channel_fringes(
    scans: ScanSet,
    cal: SpireCalibration,
    *,
    method: Literal["subtraction", "truncation", "apodization"] = "subtraction",
    function: Apodization = "hanning",
) -> ScanSet:
    """`subtraction` takes successive copies of the central burst off the wings: ρⁿ I(x ∓ nd) for n = 1, 2, …

    `truncation` ends the scan before the first echo, and `apodization` tapers it with `function`. These two cost
    resolution, and leave a scan that does not reach the echo as it is.
    """
    optics = cal.array(scans.array)
    distance, strength = optics["fringe_opd"], optics["fringe_echo"]
    if not (distance >= 1 and 0 <= strength < 0.5):
        raise CalibrationError("spire_arrays needs a fringe_opd of 1 cm or more, and a fringe_echo from 0 to 0.5")
    clean = round((distance - _ECHO_REACH) / scans.step) * scans.step
    if scans.long <= clean:
        return scans
    if method == "truncation":
        return replace(scans, short=min(scans.short, clean), long=clean)
    if method == "apodization":
        return replace(scans, apodization=function)
    signal = np.array(scans.signal)
    centre = burst.to_spectrum(scans, scans.signal[..., burst.central_samples(scans)])
    burst.add_echoes(signal, scans, -centre, distance, strength)
    return scans.with_signal(signal)
