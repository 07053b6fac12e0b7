"""HIFI's spectra as FITS products."""

from typing import Any

import numpy as np

from processing.common.inputs import Array
from processing.common.products import Product, spectrum_hdu, table_hdu
from processing.common.steps import Result, step
from processing.hifi.spectra import Mask, Spectra


def total_error(spectra: Spectra) -> Array:
    """The radiometer noise and the noise of the bandpass together."""
    return np.asarray(np.hypot(spectra.error, spectra.flux * spectra.scale_error))


def _cards(spectra: Spectra) -> dict[str, Any]:
    rows = spectra.rows
    return {
        "BAND": spectra.band,
        "SPECSYS": spectra.meta["frame"],
        "TEMPSCAL": ("T_A*", "single sideband; the continuum is that of both"),
        "LOFREQ": (float(rows["lo"].mean()), "[GHz] in the frame of SPECSYS"),
        "RA": (float(rows["ra"][0]), "[deg] ICRS"),
        "DEC": (float(rows["dec"][0]), "[deg] ICRS"),
        "EXPOSURE": (float(rows["integration"].sum()), "[s] on the source"),
        "NOISEBW": (spectra.meta["fluctuation_bandwidth"], "[MHz] fluctuation bandwidth"),
        "HKFLAG": (int(np.bitwise_or.reduce(rows["hk_flag"])), "bits of doHkCheck"),
    }


@step("saveSubbands")
def publish_subbands(spectra: Spectra) -> Result:
    """The product `subbands`: a row for each spectrum, whose cells are by subband and channel."""
    columns = {
        "ra": (spectra.rows["ra"], "deg"),
        "dec": (spectra.rows["dec"], "deg"),
        "lo": (spectra.rows["lo"], "GHz"),
        "frequency": (spectra.frequency / 1e3, "GHz"),
        "flux": (spectra.flux, spectra.unit),
        "error": (total_error(spectra), spectra.unit),
        "flag": (spectra.mask.astype(np.int32), None),
    }
    table = table_hdu("SUBBANDS", columns, _cards(spectra))
    return Result(products=[Product("subbands", [table], sideband=spectra.meta["sideband"], cards=_cards(spectra))])


@step("saveSpectrum")
def publish_spectrum(spectra: Spectra) -> Result:
    """The product `spectrum`, from one stitched row, without the unobserved channels at its ends."""
    observed = np.flatnonzero((spectra.mask[0, 0] & Mask.NOT_OBSERVED) == 0)
    at = 0, 0, slice(observed.min(), observed.max() + 1) if len(observed) else slice(None)
    error, cards = total_error(spectra)[at], _cards(spectra)
    table = spectrum_hdu(spectra.frequency[at] / 1e3, spectra.flux[at], error, spectra.mask[at], spectra.unit, cards)
    return Result(products=[Product("spectrum", [table], sideband=spectra.meta["sideband"], cards=cards)])
