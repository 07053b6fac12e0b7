"""What the detector and mechanism controller writes beside each readout."""

import numpy as np
from numpy.typing import ArrayLike

from herschel_stream.simulator.model import Array
from processing.calibration.pacs import PacsCalibration

_CPR_RANGE = np.linspace(-32768, 32767, 2049)


def label(plateau: ArrayLike = 0, cal_source: ArrayLike = 0, down: ArrayLike = False) -> Array:
    """The label of a running sequence: 3 and 5 on the sky's plateaus, 65 and 129 on the calibration sources."""
    return np.asarray(1 + np.multiply(plateau, 2) + np.multiply(down, 16) + np.multiply(cal_source, 64), np.uint8)


def chopper_readout(angle: ArrayLike, cal: PacsCalibration) -> Array:
    """The CPR that the nominal field plate gives at so many degrees in the focal plane unit."""
    return np.asarray(np.rint(np.interp(np.asarray(angle), cal.chopper_angle(_CPR_RANGE), _CPR_RANGE)), np.int16)


def dmc_fields(
    labels: ArrayLike, cpr: ArrayLike, obcp: int, raster: int = 0, nod: int = 0, nod_cycle: int = 0
) -> dict[str, ArrayLike]:
    """The DMC header of one frame. `nod` is 1 for A, 2 for B, and else 0."""
    return {
        "obcp": np.uint8(obcp),
        "raster": np.uint16(raster),
        "nod": np.uint8(nod),
        "nod_cycle": np.uint16(nod_cycle),
        "label": np.asarray(labels, np.uint8),
        "cpr": np.asarray(cpr, np.int16),
    }
