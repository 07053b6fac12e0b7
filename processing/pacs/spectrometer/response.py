"""Level 1: from V/s to Jy in a spaxel."""

import numpy as np

from processing.calibration.pacs_spectrometer import SpectrometerCalibration
from processing.common.steps import step
from processing.pacs.spectrometer.calibration_sources import SourceMeasurements
from processing.pacs.spectrometer.drift import Drift
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.masks import Mask


@step("specSubtractDark")
def subtract_dark(frames: Frames, cal: SpectrometerCalibration, sources: SourceMeasurements | None = None) -> Frames:
    """Subtract the dark of the calibration blocks, or else the nominal one."""
    dark = cal.nominal_dark(frames.band)
    if sources:
        dark = sources.dark_at(float(frames.status["time"].mean()), dark)
    return frames.changed(signal=frames.signal - dark.astype(np.float32)[..., None])


@step("rsrfCal")
def divide_by_rsrf(frames: Frames, cal: SpectrometerCalibration, *, normalise: bool = True) -> Frames:
    """Divide by the relative spectral response, which with `normalise` is 1 at the band's key wavelength."""
    return frames.scaled(frames.by_sample((1 / cal.rsrf(frames.band, frames.wave, normalise)).astype(np.float32)))


@step("specRespCal")
def divide_by_response(
    frames: Frames, cal: SpectrometerCalibration, sources: SourceMeasurements | None = None, drift: Drift | None = None
) -> Frames:
    """Divide by the best response there is: the drifting one, the calibration blocks' mean, or the nominal one."""
    response = cal.nominal_response(frames.band).astype(np.float32)[..., None]
    if drift:
        response = response * drift.at(frames.status["time"])
    elif sources:
        measured = np.isfinite(sources.response_error) & (sources.response > 0)
        mean = (sources.response * measured).sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
        response = np.where(mean[..., None] > 0, mean[..., None], response)
    calibrated = frames.scaled(1 / response, "Jy")
    return calibrated.masked(Mask.BADPIXELS, sources.dead[..., None]) if sources else calibrated
