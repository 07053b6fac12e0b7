"""Level 0.5: the wavelength that each pixel sees."""

import numpy as np

from processing.calibration.pacs_spectrometer import SpectrometerCalibration
from processing.common.pointing import unit_vectors
from processing.common.steps import step
from processing.common.velocity import LSR_VELOCITY, doppler_factor
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.masks import Mask


@step("waveCalc")
def calculate_wavelengths(frames: Frames, cal: SpectrometerCalibration) -> Frames:
    """λ = 2 g sin α / n in µm, where α is a cubic in the grating's position plus the pixel's offset.

    What lies outside the band is masked OUTOFBAND.
    """
    band = cal.band(frames.band)
    first = np.unique(frames.status["setting"], return_index=True)[1]
    angles = cal.grating_angle(frames.status["gpr"][first]) + cal.pixel_angles()[..., None]
    wavelengths = 2 * cal.grating["groove_spacing"] * np.sin(np.radians(angles)) / band["order"]
    outside = (wavelengths < band["shortest"]) | (wavelengths > band["longest"])
    return frames.changed(wavelengths=wavelengths).masked(Mask.OUTOFBAND, frames.by_sample(outside))


@step("specCorrectHerschelVelocity")
def correct_velocity(frames: Frames) -> Frames:
    """`doppler` = f(v_hso, p) / f(v_lsr, p), by which a wavelength is multiplied for the LSR. Without orbit it is 1."""
    status = frames.status
    direction = unit_vectors(status["ra"], status["dec"])
    factor = doppler_factor(status["velocity"], direction) / doppler_factor(LSR_VELOCITY, direction)
    return frames.with_status(doppler=np.where(status["velocity_known"], factor, 1.0))
