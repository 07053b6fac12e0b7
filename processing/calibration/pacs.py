"""The calibration that PACS's photometer and spectrometer share: the chopper and the apertures."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from processing.calibration.sets import Calibration

_CPR_FULL_SCALE = 32768


class PacsCalibration(Calibration):
    def aperture(self, name: str) -> tuple[float, float, float]:
        """The SIAM of `photometer` or `spectrometer`: y and z in arcseconds, and the roll in degrees."""
        row = self.row("pacs_apertures", aperture=name)
        return row["y"], row["z"], row["roll"]

    def chopper(self) -> dict[str, float]:
        """`magnification`, and in degrees `cs1`, `cs2`, `science_jitter` and `calibration_jitter`."""
        return self.row("pacs_chopper")

    def chopper_angle(self, cpr: ArrayLike, redundant: bool = False) -> NDArray[Any]:
        """Degrees in the focal plane unit, from the readout of the nominal or the redundant field plate."""
        row = self.row("pacs_chopper_angle", plate="redundant" if redundant else "nominal")
        return np.asarray(polynomial.polyval(np.divide(cpr, _CPR_FULL_SCALE), [row[f"c{k}"] for k in range(7)]))
