"""HIFI's spectra as FITS products."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import NoResult
from processing.common.inputs import Array
from processing.common.products import Product, table_hdu
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.common.velocity import LIGHT_SPEED
from processing.errors import ProcessingError
from processing.hifi.analysis.scales import to_jansky
from processing.hifi.level1.doppler import SPECSYS
from processing.hifi.level1.structure import NO_SCIENCE
from processing.hifi.spectra import Mask, Rows, Spectra


def reference_frequency(spectra: Spectra) -> float:
    """In MHz: where the velocity is zero."""
    given = spectra.meta.get("reference_frequency")
    return float(given * 1e3 if given else (spectra.frequency.min() + spectra.frequency.max()) / 2)


def radio_velocity(mhz: Array, reference: float) -> Array:
    """c (f₀ − f) / f₀, in km/s."""
    return np.asarray(LIGHT_SPEED * (reference - mhz) / reference)


def cards_of(spectra: Spectra, rows: Rows, cal: HifiCalibration) -> dict[str, Any]:
    """The header of spectra like these, whose status is `rows`."""
    meta, beam = spectra.meta, cal.beam(spectra.band, spectra.polarisation)
    cards: dict[str, Any] = {
        "BAND": spectra.band,
        "SPECSYS": SPECSYS[meta["frame"]],
        "TEMPSCAL": (meta.get("scale", "T_A'"), "the scale of the flux"),
        "LOFREQ": (float(rows["lo"].mean()), "[GHz] in the frame of SPECSYS"),
        "RA": (float(rows["ra"][0]), "[deg] ICRS"),
        "DEC": (float(rows["dec"][0]), "[deg] ICRS"),
        "EXPOSURE": (float(rows["integration"].sum()), "[s] on the source"),
        "NOISEBW": (meta["fluctuation_bandwidth"], "[MHz] fluctuation bandwidth"),
        "FREQRES": (meta["resolution"] * 1e6, "[Hz] FWHM of the response"),
        "BEAMEFF": (beam["beam_efficiency"], "main beam efficiency"),
        "HKFLAG": (int(np.bitwise_or.reduce(rows["hk_flag"])), "bits of doHkCheck"),
        "ROWFLAG": (int(np.bitwise_or.reduce(rows["row_flag"])), "bits of the spectra's row flags"),
    }
    if "hpbw" in meta:
        cards["HPBW"] = meta["hpbw"], "[arcsec] the telescope's beam"
    if "throw" in rows and rows["throw"].any():
        cards["LOTHROW"] = float(np.median(rows["throw"])), "[MHz] of the frequency switch"
    if meta.get("velocity_scale"):
        cards["RESTFRQ"] = reference_frequency(spectra) * 1e6, "[Hz] where the velocity is zero"
    return cards


def label_of(spectra: Spectra) -> dict[str, Any]:
    """The sideband of a product, and its chain if that is not the step's own."""
    return {"sideband": spectra.meta.get("sideband"), "chain": spectra.meta.get("chain")}


def subbands_product(kind: str, parts: Sequence[Spectra], cal: HifiCalibration) -> Product:
    """A row for each spectrum, whose cells are by subband and channel. Shorter ones are filled with masked channels."""
    length = max(part.flux.shape[-1] for part in parts)

    def stacked(planes: list[Array], **padding: Any) -> Array:
        return np.concatenate([np.pad(one, ((0, 0), (0, 0), (0, length - one.shape[-1])), **padding) for one in planes])

    rows = {name: np.concatenate([part.rows[name] for part in parts]) for name in parts[0].rows}
    mhz = stacked(
        [np.broadcast_to(part.frequency, part.flux.shape) for part in parts], mode="reflect", reflect_type="odd"
    )
    units = {"time": "s", "ra": "deg", "dec": "deg", "lo": "GHz", "integration": "s", "line": None, "column": None}
    columns = {
        **{name: (rows[name].astype(float if unit else int), unit) for name, unit in units.items()},
        "frequency": (mhz / 1e3, "GHz"),
        "flux": (stacked([part.flux for part in parts]), parts[0].unit),
        "error": (stacked([part.total_error for part in parts]), parts[0].unit),
        "flag": (stacked([part.mask for part in parts], constant_values=Mask.NOT_OBSERVED).astype(np.int16), None),
    }
    if parts[0].meta.get("velocity_scale"):
        columns["velocity"] = radio_velocity(mhz, reference_frequency(parts[0])), "km/s"
    cards = cards_of(parts[0], rows, cal)
    return Product(kind, [table_hdu("SUBBANDS", columns, cards)], cards=cards, **label_of(parts[0]))


@step("saveTimeline", scope="chain")
def publish_timeline(blocks: Series[Spectra], cal: HifiCalibration) -> Result:
    """The product `timeline`: every science spectrum as it is here, against the IF. It is held in memory."""
    return Result(products=[subbands_product("timeline", [block for block in blocks if block.is_science], cal)])


@step("saveSubbands", scope="chain")
def publish_subbands(blocks: Series[Spectra], cal: HifiCalibration) -> Result:
    """The product `subbands`: every spectrum, not stitched. It is held in memory."""
    return Result(products=[subbands_product("subbands", list(blocks), cal)])


def observed_channels(spectra: Spectra) -> Array:
    observed = np.flatnonzero((spectra.mask[:, 0] & Mask.NOT_OBSERVED == 0).any(axis=0))
    if not len(observed):
        raise NoResult(NO_SCIENCE("no channel is left"))
    return observed


@step("saveSpectrum", scope="chain")
def publish_spectrum(blocks: Series[Spectra], cal: HifiCalibration) -> Result:
    """The product `spectrum`, from one stitched row. Channels that were not observed are left out.

    Beside T*_A stands the flux density of a point source, which is the column that specutils finds by itself.
    """
    spectra = blocks[0]
    if len(blocks) > 1 or spectra.flux.shape[:2] != (1, 1):
        raise ProcessingError("a spectrum is one stitched row: doAvg and doStitch must come first, with one tuning")
    spectra = spectra.channels(observed_channels(spectra))
    mhz, cards = spectra.frequency[0, 0], cards_of(spectra, spectra.rows, cal)

    def values(name: str, error: str, of: Spectra) -> dict[str, tuple[Array, str | None]]:
        return {name: (of.flux[0, 0].astype(float), of.unit), error: (of.total_error[0, 0].astype(float), of.unit)}

    columns: dict[str, tuple[Array, str | None]] = {"frequency": (mhz / 1e3, "GHz"), **values("flux", "error", spectra)}
    columns["flag"] = spectra.mask[0, 0].astype(np.int32), None
    if spectra.meta.get("scale") == "T_A*":
        columns |= values("point_flux", "point_error", to_jansky(spectra, cal))
    if spectra.meta.get("velocity_scale"):
        columns["velocity"] = radio_velocity(mhz, reference_frequency(spectra)), "km/s"
    table = table_hdu("SPECTRUM", columns, cards)
    return Result(products=[Product("spectrum", [table], cards=cards, **label_of(spectra))])
