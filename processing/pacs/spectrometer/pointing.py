"""Levels 0 and 0.5: when each sample was taken, and where each spaxel looked."""

import numpy as np

from processing.calibration.pacs_spectrometer import SpectrometerCalibration
from processing.common.inputs import Observation, Telemetry
from processing.common.steps import Result, step
from processing.pacs.chopper import chopper_angles
from processing.pacs.pointing import instant_pointing, offset_on_sky
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.masks import Mask
from processing.pacs.status import utc_seconds


@step("addUtc")
def add_utc(frames: Frames, telemetry: Telemetry) -> Frames:
    """The status's `utc`, in POSIX seconds, through the time correlation."""
    return frames.with_status(utc=utc_seconds(telemetry, frames.status["time"]))


@step("specAddInstantPointing")
def add_pointing(
    frames: Frames, telemetry: Telemetry, cal: SpectrometerCalibration, obs: Observation, *, aberration: bool = True
) -> Result:
    """The middle of the field with the chopper at zero: attitude × SIAM, freed of aberration."""
    columns, flags = instant_pointing(telemetry, frames.status["time"], cal.aperture("spectrometer"), obs, aberration)
    unlocated = ~(columns["pointed"] & columns["velocity_known"])
    return Result(frames.with_status(**columns).masked(Mask.UNLOCATED, unlocated), flags)


@step("convertChopper2Angle")
def add_chopper_angle(frames: Frames, cal: SpectrometerCalibration, *, redundant: bool = False) -> Frames:
    """The chopper's angle in the focal plane unit (degrees) and on the sky (arcseconds), from either field plate."""
    angles = {"chopper": cal.chopper_angle(frames.readouts["cpr"], redundant)}
    angled = frames.changed(readouts=frames.readouts | angles).without_readouts("cpr")
    return angled.with_status(**chopper_angles(frames.status["cpr"], cal, redundant))


@step("specAssignRaDec")
def assign_coordinates(frames: Frames, cal: SpectrometerCalibration) -> Frames:
    """`spaxel_ra` and `spaxel_dec` in degrees, by sample and module: the module's offset plus the chopper's.

    Without attitude the field is put on the target.
    """
    status = frames.status
    y = cal.modules["y"] + np.where(status["pointed"], status["chop_sky_angle"], 0)[:, None]
    ra, dec, angle = (status[name][:, None] for name in ("ra", "dec", "position_angle"))
    ra, dec = offset_on_sky(ra, dec, angle, y, cal.modules["z"])
    return frames.with_status(spaxel_ra=ra, spaxel_dec=dec)
