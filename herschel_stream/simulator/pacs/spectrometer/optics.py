"""The grating and the telescope. Angles are Littrow angles in degrees, and wavelengths are in µm."""

import numpy as np
from numpy.typing import ArrayLike

from herschel_stream.simulator.model import Array
from processing.calibration.pacs_spectrometer import SpectrometerCalibration

_HC_OVER_K = 14387.77  # µm K
_TELESCOPE_KELVIN, _TELESCOPE_JY, _AT_WAVELENGTH = 85.0, 300.0, 130.0  # Nominal.
_ASYMMETRY = 0.0005  # Nominal: how much more of the warm mirror is seen for each arcminute of chop.
_ENCODER = np.linspace(0, 1.2e6, 4097)


def wavelength_at(angle: ArrayLike, band: str, cal: SpectrometerCalibration) -> Array:
    """The path difference between two grooves, there and back, holds a whole number of waves."""
    return np.asarray(2 * cal.grating["groove_spacing"] * np.sin(np.radians(angle)) / cal.band(band)["order"])


def angle_for(wavelength: float, band: str, cal: SpectrometerCalibration) -> float:
    return float(np.degrees(np.arcsin(wavelength / wavelength_at(90.0, band, cal))))


def pixel_pitch(cal: SpectrometerCalibration) -> float:
    """How far the grating turns to move the spectrum by one pixel."""
    return float(np.degrees(cal.grating["pixel_angle"]) / 2)


def encoder_at(angle: ArrayLike, cal: SpectrometerCalibration) -> Array:
    return np.asarray(np.rint(np.interp(np.asarray(angle), cal.grating_angle(_ENCODER), _ENCODER)), np.int32)


def telescope(wavelength: ArrayLike, chop_arcsec: ArrayLike = 0.0) -> Array:
    """Jy in a spaxel from a grey body whose emissivity falls as 1 / √λ."""

    def grey(at: ArrayLike) -> Array:
        return np.asarray(np.power(at, -3.5) / np.expm1(_HC_OVER_K / np.multiply(at, _TELESCOPE_KELVIN)))

    tilt = 1 + _ASYMMETRY * np.divide(chop_arcsec, 60)
    return np.asarray(_TELESCOPE_JY * grey(wavelength) / grey(_AT_WAVELENGTH) * tilt)
