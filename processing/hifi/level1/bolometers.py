"""What only the hot-electron bolometers of bands 6 and 7 need."""

import numpy as np

from processing.calibration.hifi import HifiCalibration, is_up_converted
from processing.common.steps import step
from processing.hifi.spectra import Mask, Spectra

_BAND_MARGIN = 50.0  # MHz, nominal: how far the IF's filter passes beyond its band.


@step("undoUpConversion")
def to_mixer_frequency(spectra: Spectra, cal: HifiCalibration) -> Spectra:
    """The mixer's IF is the up-converter's frequency less the spectrometer's. Channels beyond its band are masked."""
    if not is_up_converted(spectra.band):
        return spectra
    band, mirrored = cal.band(spectra.band), spectra.channels(slice(None, None, -1))
    mhz = cal.up_conversion(spectra.polarisation) - mirrored.frequency
    beyond = (mhz[0] < band["if_min"] - _BAND_MARGIN) | (mhz[0] > band["if_max"] + _BAND_MARGIN)
    return mirrored.changed(frequency=mhz).masked(beyond, Mask.NOT_OBSERVED)


@step("doHebCorrection")
def remove_electrical_waves(spectra: Spectra, cal: HifiCalibration) -> Spectra:
    """Subtract the calibration's standing wave, in K/µA, times what the differences left of the mixer's current."""
    if not (is_up_converted(spectra.band) and spectra.unit == "K" and "current_step" in spectra.rows):
        return spectra
    wave = cal.heb_wave(spectra.band, spectra.polarisation, spectra.frequency[0] / spectra.rows["doppler"][0])
    return spectra.changed(flux=spectra.flux - (spectra.rows["current_step"][:, None, None] * wave).astype(np.float32))
