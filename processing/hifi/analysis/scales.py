"""From T*_A to other scales of intensity."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import constants

from processing.calibration.hifi import TELESCOPE_DIAMETER, HifiCalibration
from processing.common.steps import step
from processing.errors import ProcessingError
from processing.hifi.analysis.fits import Degree, Windows, fit_polynomials
from processing.hifi.level2.sidebands import sideband_gain
from processing.hifi.spectra import Spectra

Efficiency = Annotated[float, Field(gt=0, le=1)] | None


def jansky_per_kelvin(forward_efficiency: float, aperture_efficiency: float) -> float:
    """S / T*_A = (2k / A_g)(η_l / η_A), for a point source."""
    area = np.pi * TELESCOPE_DIAMETER**2 / 4
    return float(2 * constants.k / area * forward_efficiency / aperture_efficiency * 1e26)


def _forward_efficiency(spectra: Spectra) -> float:
    if (scale := spectra.meta.get("scale", "T_A'")) != "T_A*":
        raise ProcessingError(f"the spectra are on the scale {scale}, and this step takes T_A*")
    return float(spectra.meta["forward_efficiency"])


@step("doSsbContinuum")
def to_single_sideband_continuum(
    spectra: Spectra, cal: HifiCalibration, *, degree: Degree = 0, windows: Windows = ()
) -> Spectra:
    """T − C (1 − G), with C a polynomial through the continuum, taken as equal in both sidebands, and G the gain."""
    image = fit_polynomials(spectra, degree, windows) * (1 - sideband_gain(spectra, cal))
    return spectra.changed(flux=spectra.flux - image.astype(np.float32))


@step("doMainBeamTemp")
def to_main_beam_temperature(spectra: Spectra, cal: HifiCalibration, *, efficiency: Efficiency = None) -> Spectra:
    """T_mb = (η_l / η_mb) T*_A. The main beam's efficiency is by default the calibration's."""
    efficiency = efficiency or cal.beam(spectra.band, spectra.polarisation)["beam_efficiency"]
    return spectra.scaled(_forward_efficiency(spectra) / efficiency).with_meta(scale="T_MB")


@step("convertK2Jy")
def to_jansky(
    spectra: Spectra, cal: HifiCalibration, *, efficiency: Efficiency = None, size: Annotated[float, Field(ge=0)] = 0.0
) -> Spectra:
    """The flux density of a Gaussian source of FWHM `size` arcseconds: that of a point, times 1 + size² / HPBW²."""
    efficiency = efficiency or cal.beam(spectra.band, spectra.polarisation)["aperture_efficiency"]
    hpbw = spectra.meta.get("hpbw") or cal.hpbw(spectra.polarisation, spectra.rows["lo"][0])
    factor = jansky_per_kelvin(_forward_efficiency(spectra), efficiency) * (1 + (size / hpbw) ** 2)
    return spectra.scaled(factor).changed(unit="Jy").with_meta(scale="FLUX")
