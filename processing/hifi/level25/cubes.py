"""The spectra of a map as a cube on the sky."""

import gc
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import POINTFAIL, NoResult
from processing.common.inputs import Array, Observation
from processing.common.products import Product, image_hdus
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.errors import ProcessingError
from processing.hifi.level25.gridding import Gridder
from processing.hifi.products import cards_of, label_of, observed_channels, reference_frequency
from processing.hifi.spectra import Rows, Spectra
from processing.hifi.summary import Summary

Positive = Annotated[float, Field(gt=0)]
_FWHM = 2 * np.sqrt(2 * np.log(2))
_LARGE_VOXELS = 4_000_000
_MOST_VOXELS = 60_000_000  # Making and writing a cube takes about 25 bytes for each.


@dataclass(frozen=True)
class SkyGrid:
    """Square pixels in the GLS projection about `ra` and `dec`, with +y at `angle` east of north. All are degrees."""

    ra: float
    dec: float
    pixel: float
    angle: float

    @property
    def _rotation(self) -> Array:
        """From pixels to west and north."""
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        return np.array([[cos, -sin], [sin, cos]])

    def pixels(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """From the centre. GLS has east = (α − α₀) cos δ, and north = δ − δ₀."""
        west, north = -((ra - self.ra + 180) % 360 - 180) * np.cos(np.radians(dec)), dec - self.dec
        (a, b), (c, d) = self._rotation / self.pixel
        return a * west + c * north, b * west + d * north

    def cards(self, centre: Array) -> dict[str, Any]:
        """The FITS standard writes GLS as SFL with its reference on the equator. `centre` counts from 0."""
        (a, b), (c, d) = self._rotation
        x, y = centre + 1 - np.array([c, d]) * self.dec / self.pixel
        cards = {"CTYPE1": "RA---SFL", "CUNIT1": "deg", "CRVAL1": self.ra, "CRPIX1": x, "CDELT1": -self.pixel}
        cards |= {"CTYPE2": "DEC--SFL", "CUNIT2": "deg", "CRVAL2": 0.0, "CRPIX2": y, "CDELT2": self.pixel}
        return {**cards, **({"PC1_1": a, "PC1_2": b, "PC2_1": c, "PC2_2": d} if self.angle else {}), "RADESYS": "ICRS"}


def _cube(
    blocks: Series[Spectra], rows: Rows, grid: SkyGrid, sigma: float, reach: float, first: Spectra
) -> tuple[tuple[Array, Array, Array], dict[str, Any]]:
    """`sigma` and `reach` are in pixels. The cube has the channels of `first`."""
    places = np.array(grid.pixels(rows["ra"], rows["dec"]))[:, rows["pointed"]]
    centre = -np.round(places.min(axis=1))
    columns, lines = (np.round(places.max(axis=1)) + centre + 1).astype(int).tolist()
    (channels,), width = first.grid()
    if (voxels := columns * lines * int(np.ptp(channels) + 1)) > _MOST_VOXELS:
        raise ProcessingError(f"a cube of {voxels} values is too large: raise doGridding.pixel or doFreqGrid.width")
    if voxels > _LARGE_VOXELS:
        gc.collect()  # astropy's HDUs refer to themselves, so the cube before this one is still held.
    gridder = Gridder((lines, columns), len(channels), sigma, reach)
    for block in blocks:
        own = block.channels(np.searchsorted(block.grid()[0][0], channels)).select(block.rows["pointed"])
        x, y = grid.pixels(own.rows["ra"], own.rows["dec"])
        gridder.add(x + centre[0], y + centre[1], own.flux[:, 0], own.total_error[:, 0], own.mask[:, 0])
    axis = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": channels[0] * width * 1e6, "CRPIX3": 1.0, "CDELT3": width * 1e6}
    return gridder.cube(channels - channels[0]), {**grid.cards(centre), **axis}


@step("doGridding", scope="chain")
def grid_map(
    blocks: Series[Spectra],
    cal: HifiCalibration,
    obs: Observation,
    summary: Summary | None = None,
    *,
    pixel: Positive | None = None,
    kernel: Positive = 0.3,
    influence: Positive = 3.0,
    angle: float | None = None,
) -> Result:
    """The product `cube`, with north up. A map taken at an `angle` gets a second along its own axes, `rotated`.

    The kernel's σ is `kernel` times the beam's, and it reaches `influence` σ in x and in y. `pixel` is in arcseconds.
    It and `angle` are by default the events' `map_spacing` and `map_angle`, or else half the beam and 0.
    """
    status = summary.rows if summary else [block.rows for block in blocks]
    rows = {name: np.concatenate([own[name] for own in status]) for name in status[0]}
    if not rows["pointed"].any():
        raise NoResult(POINTFAIL("no spectrum of the map has a position"))
    first = blocks[0]
    if (summary and len(set(summary.group)) > 1) or first.flux.shape[1] > 1 or "hpbw" not in first.meta:
        raise ProcessingError("a cube is made of one tuning, after doHpbw and doStitch")
    first, hpbw = first.channels(observed_channels(first)), first.meta["hpbw"]
    pixel = pixel or float(obs.parameters.get("map_spacing", hpbw / 2))
    angle = float(obs.parameters.get("map_angle", 0)) if angle is None else angle
    sigma, beam = kernel * hpbw / _FWHM / pixel, hpbw * np.hypot(1, kernel) / 3600
    cards = {**cards_of(first, rows, cal), "RA": obs.ra, "DEC": obs.dec, "RESTFRQ": reference_frequency(first) * 1e6}
    cards |= {"BMAJ": (beam, "[deg] the beam and the kernel together"), "BMIN": beam, "BPA": 0.0}

    def product(turn: float) -> Product:
        grid = SkyGrid(obs.ra, obs.dec, pixel / 3600, turn)
        (image, error, flag), wcs = _cube(blocks, rows, grid, sigma, influence * sigma, first)
        unit = "Jy/beam" if first.unit == "Jy" else first.unit
        hdus = image_hdus({"image": (image, unit), "error": (error, unit), "flag": (flag, None)}, {**wcs, **cards})
        return Product("cube", hdus, variant="rotated" if turn else None, cards=cards, **label_of(first))

    return Result(products=map(product, [0.0, angle] if angle % 360 else [0.0]))
