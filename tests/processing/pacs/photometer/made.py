"""Frames made by hand, for the tests of single steps."""

import numpy as np

from processing.calibration.pacs_photometer import PhotometerCalibration
from processing.common.inputs import Observation
from processing.pacs.photometer.frames import Frames
from processing.pacs.pointing import offset_on_sky

CAL = PhotometerCalibration()
OBS = Observation(1, "PacsPhotoScanMap", 0.0, 30.0, 50.0, parameters={"scan_speed": 20.0})
RED = (16, 32)


def frames_of(signal, band="red", unit="Jy", **status):
    """A staring sequence on the target, unless `status` says otherwise."""
    signal, count = np.asarray(signal, np.float32), len(signal)
    columns = {
        "time": np.arange(count) * 0.1,
        "index": np.arange(count),
        **dict.fromkeys(("nod", "nod_cycle", "plateau", "cal_source", "bolst"), 0),
        **dict.fromkeys(("chop_fpu_angle", "position_angle"), 0.0),
        "obcp": 7,
        "label": 1,
        "raster": 1,
        "own": True,
        "pointed": True,
        "seconds": 0.1,
        "resolution": 1e-6,
        "ra": OBS.ra,
        "dec": OBS.dec,
        **status,
    }
    status = {name: np.broadcast_to(column, count).copy() for name, column in columns.items()}
    return Frames(band, unit, signal, np.zeros(signal.shape, np.uint8), status)


def scanning(signal, band="red", angle=35.0, **status):
    """Eastward through the target at 20 arcseconds a second."""
    ra, dec = offset_on_sky(OBS.ra, OBS.dec, 0.0, 2.0 * (np.arange(len(signal)) - len(signal) / 2), 0.0)
    return frames_of(signal, band, ra=ra, dec=dec, position_angle=angle, **status)


def sliced(frames, *seams):
    return [frames.select(rows) for rows in np.split(np.arange(len(frames)), seams)]
