"""Level 1's end: the samples of each spaxel, sliced by line and raster position."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from processing.calibration.pacs_spectrometer import CENTRAL_MODULE, DETECTORS
from processing.common.flags import NoResult
from processing.common.inputs import Array
from processing.common.packing import stored
from processing.common.products import Product, image_hdus
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.masks import active_bits
from processing.pacs.spectrometer.structure import NO_SCIENCE


@stored("PacsSpectrometerSlice")
@dataclass(frozen=True)
class Slice:
    """One line at one pointing. `wavelength` (µm), `flux`, `noise` and `mask` are by module and sample.

    `ra` and `dec` are by module. They and `angle`, the field's position angle, are in degrees.
    """

    line: int
    raster: int
    wavelength: Array
    flux: Array
    noise: Array
    mask: Array
    ra: Array
    dec: Array
    angle: float


@stored("PacsSpectrometerCubes")
@dataclass(frozen=True)
class Cubes:
    """All that a camera saw of the target. `frame` is the FITS name of the wavelengths' frame of rest."""

    slices: list[Slice]
    band: str
    unit: str
    frame: str
    inactive: int

    @property
    def lines(self) -> list[int]:
        """Those of which something is valid."""
        return sorted({one.line for one in self.slices if self.valid(one).any()})

    @property
    def cards(self) -> dict[str, Any]:
        return {"BAND": self.band, "SPECSYS": self.frame}

    def valid(self, one: Slice) -> Array:
        return np.asarray(one.mask & active_bits(self.inactive) == 0)

    def of_line(self, line: int) -> list[Slice]:
        return [one for one in self.slices if one.line == line and self.valid(one).any()]

    def variant(self, line: int, *parts: str) -> str | None:
        """The first line's product is the primary one."""
        return "-".join([f"line{line}"] * (line != self.lines[0]) + list(parts)) or None


def by_spaxel(array: Array) -> Array:
    """From row, module and sample to module and sample, without the open and dummy channels."""
    return array[DETECTORS].transpose(1, 2, 0).reshape(array.shape[1], -1)


def as_field(array: Array) -> Array:
    """From module and sample to sample, z and y."""
    return np.ascontiguousarray(array.T).reshape(-1, 5, 5)


@step("specFrames2PacsCube", scope="chain")
def make_cubes(blocks: Series[Frames]) -> Result:
    """Gather the 16 pixels of each module into its spaxel, and publish each slice as the product `spaxels`."""
    parts, at_rest, kind = defaultdict(list), False, None
    for frames in blocks:
        if frames.is_calibration or frames.steady("off") or not frames.valid[DETECTORS].any():
            continue
        parts[frames.steady("line"), frames.steady("raster")].append(_sliced(frames))
        at_rest |= "doppler" in frames.status and bool(frames.status["velocity_known"].any())
        kind = frames.band, frames.unit, frames.inactive
    if kind is None:
        raise NoResult(NO_SCIENCE("every sample of the target is masked"))
    slices = [_joined(parts.pop(key)) for key in sorted(parts)]
    cubes = Cubes(slices, kind[0], kind[1], "LSRK" if at_rest else "TOPOCENT", kind[2])
    return Result(cubes, products=_products(cubes))


def _sliced(frames: Frames) -> Slice:
    """The place is that of a valid sample in the middle: the telescope holds still during a slice."""
    status, usable = frames.status, np.flatnonzero(frames.valid[DETECTORS].any(axis=(0, 1)))
    wavelength = frames.by_sample(frames.wave) * status.get("doppler", 1.0)
    wavelength, flux, noise, mask = map(by_spaxel, (wavelength, frames.signal, np.sqrt(frames.variance), frames.mask))
    at = usable[len(usable) // 2]
    place = status["spaxel_ra"][at], status["spaxel_dec"][at], float(status["position_angle"][at])
    return Slice(frames.steady("line"), frames.steady("raster"), wavelength, flux, noise, mask, *place)


def _joined(parts: list[Slice]) -> Slice:
    arrays: dict[str, Any] = {
        name: np.hstack([getattr(one, name) for one in parts]) for name in ("wavelength", "flux", "noise", "mask")
    }
    return replace(parts[len(parts) // 2], **arrays)


def slice_cards(one: Any, cubes: Cubes) -> dict[str, Any]:
    return {
        **cubes.cards,
        "LINE": one.line,
        "RASTER": one.raster,
        "RA": (float(one.ra[CENTRAL_MODULE]), "[deg] central spaxel, ICRS"),
        "DEC": (float(one.dec[CENTRAL_MODULE]), "[deg] central spaxel, ICRS"),
        "POSANGLE": (one.angle, "[deg] of +z, east of north"),
    }


def _products(cubes: Cubes) -> Iterator[Product]:
    for one in cubes.slices:
        planes = {
            "flux": (as_field(one.flux), cubes.unit),
            "error": (as_field(one.noise), cubes.unit),
            "wavelength": (as_field(one.wavelength), "um"),
            "flag": (as_field(one.mask), None),
            "ra": (one.ra.reshape(5, 5), "deg"),
            "dec": (one.dec.reshape(5, 5), "deg"),
        }
        variant = f"line{one.line}-raster{one.raster}"
        yield Product("spaxels", image_hdus(planes, {}), variant=variant, cards=slice_cards(one, cubes))
