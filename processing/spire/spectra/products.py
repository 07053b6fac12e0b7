"""The level 2 products."""

from typing import Any

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from processing.calibration.spire import GHZ_PER_WAVENUMBER, SpireCalibration
from processing.common.inputs import Array
from processing.common.pointing import aperture_rotation, ra_dec
from processing.common.products import Product, spectrum_hdu, table_hdu
from processing.common.steps import Result, step
from processing.spire.spectra.averaging import MeanSpectra
from processing.spire.spectra.transform import Sampling


def line_width(sampling: Sampling) -> float:
    """The full width at half height of an unresolved line, in cm⁻¹."""
    weights = sampling.weights
    weights[0] /= 2
    turns = 2 * np.pi * sampling.step * np.arange(len(weights))
    return 2 * float(optimize.brentq(lambda off: (weights * (np.cos(turns * off) - 0.5)).sum(), 0, 1 / sampling.length))


def variant_name(spectra: MeanSpectra) -> str | None:
    return "-".join(spectra.variant) or None


def header_cards(spectra: MeanSpectra) -> dict[str, Any]:
    sampling, scans = spectra.sampling, spectra.scans
    cards: dict[str, Any] = {
        "SPECSYS": ("TOPOCENT", "the frame of the spacecraft"),
        "APODIZE": sampling.apodization,
        "MAXOPD": (round(sampling.length, 6), "[cm] greatest path difference, L"),
        "OPDSTEP": (sampling.step, "[cm] between samples"),
        "NYQUIST": (0.5 / sampling.step, "[cm-1] Nyquist wavenumber"),
        "WNSTEP": (float(sampling.wavenumber[1]), "[cm-1] between channels"),
        "LINEFWHM": (line_width(sampling) * GHZ_PER_WAVENUMBER, "[GHz] of an unresolved line"),
        "NSCANS": (len(scans["time"]), "scans of the source"),
        "EXPOSURE": (round(float((scans["end"] - scans["start"]).sum()), 3), "[s] in those scans"),
    }
    if (moving := scans.get("moving", np.zeros(1, bool))).any():
        cards["TO_LSRK"] = float(scans["to_lsr"][moving].mean()), "frequency in the LSR over that given"
    return cards


def _positions(spectra: MeanSpectra, cal: SpireCalibration) -> dict[str, tuple[Array, str]]:
    """Each detector's mean place on the sky, if any scan has an attitude."""
    if not (pointed := spectra.scans.get("pointed", np.zeros(1, bool))).any():
        return {}
    own, body = cal.detectors(spectra.array), Rotation.from_quat(spectra.scans["attitude"][pointed]).mean()
    ra, dec = ra_dec((body * aperture_rotation(own["y"], own["z"])).as_matrix()[..., 0])
    return {"ra": (ra, "deg"), "dec": (dec, "deg")}


@step("saveSpireSpectra")
def publish_array_spectra(spectra: MeanSpectra, cal: SpireCalibration) -> Result:
    """The product `spectrum`: the central detector, and a table `DETECTORS` with a row for each."""
    names, centre = cal.detectors(spectra.array)["name"], cal.central(spectra.array)
    frequency, places = spectra.wavenumber * GHZ_PER_WAVENUMBER, _positions(spectra, cal)
    cards = header_cards(spectra) | {"DETECTOR": str(names[centre])}
    cards |= {name.upper(): (float(values[centre]), "[deg] ICRS") for name, (values, _) in places.items()}
    flag = np.full(len(frequency), spectra.flag[centre])
    central = spectrum_hdu(frequency, spectra.flux[centre], spectra.error[centre], flag, spectra.unit, cards)
    planes = {"flux": spectra.flux, "error": spectra.error, **spectra.planes}
    columns: dict[str, tuple[Array, str | None]] = {
        "detector": (names.astype("S"), None),
        **places,
        **{name: (plane.astype(np.float32), spectra.unit) for name, plane in planes.items()},
        "flag": (spectra.flag.astype(np.int32), None),
    }
    tables = [central, table_hdu("DETECTORS", columns)]
    return Result(products=[Product("spectrum", tables, variant=variant_name(spectra), cards=cards)])
