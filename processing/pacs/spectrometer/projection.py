"""Level 2: the spaxels of all pointings on one grid of the sky."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from processing.calibration.pacs_spectrometer import SPAXEL_ARCSEC
from processing.common.inputs import Array, Observation
from processing.common.overlap import overlap_buffers, quad_overlap
from processing.common.pointing import unit_vectors
from processing.common.products import Product, image_hdus
from processing.common.sky_grid import SkyGrid, tangent_offsets
from processing.common.steps import Result, step
from processing.errors import ProcessingError
from processing.pacs.pointing import offset_on_sky
from processing.pacs.spectrometer.cubes import Cubes, Slice
from processing.pacs.spectrometer.masks import Mask
from processing.pacs.spectrometer.rebinning import rebin
from processing.pacs.spectrometer.wavelength_grid import Grid

PixelSize = Annotated[float, Field(ge=0.5, le=20)]
_MAX_VOXELS = 30_000_000  # About 1 GB while they are summed.
_CORNERS = np.array([(-1, 1, 1, -1), (-1, -1, 1, 1)]) / 2
_MIN_AREA = 1e-3  # Of a pixel. A sliver says nothing about the rest of it.


@dataclass(frozen=True)
class SpaxelSums:
    """Σ w f, Σ w² σ², Σ w and the masks of each spaxel and channel, by module and channel."""

    flux: Array
    variance: Array
    weight: Array
    flag: Array


class CubeSums:
    """The same sums for each pixel of the sky, with w the spaxel's own weight times the area that they share.

    That is divided by the number of pointings that cover the spaxel. Else a pixel on the seam of a raster would
    favour its better covered side, which is the brighter one, and the cube would gain flux.
    """

    def __init__(self, slices: list[Slice], grid: Grid, obs: Observation, pixel_size: float) -> None:
        corners = np.array([unit_vectors(*_corners(one, SPAXEL_ARCSEC)) for one in slices])
        offsets = tangent_offsets(corners, obs.ra, obs.dec)
        if not np.isfinite(offsets).all():
            raise ProcessingError("the field lies on the far side of the sky from the target")
        self.sky, self.grid = SkyGrid.covering(obs.ra, obs.dec, pixel_size, *offsets), grid
        shape = self.sky.rows * self.sky.columns, len(grid.centres)
        if shape[0] * shape[1] > _MAX_VOXELS:
            raise ProcessingError(f"a cube of {shape[0]} pixels by {shape[1]} channels is too large; raise pixel_size")
        self.flux, self.variance, self.weight = np.zeros((3, *shape), np.float32)
        self.flag = np.zeros(shape, np.int32)
        self.coverage = np.zeros(shape[0])
        for one in slices:
            self.coverage += self._areas(one, SPAXEL_ARCSEC).sum(axis=1)

    def _areas(self, one: Slice, side: float) -> Array:
        return shared_areas(*self.sky.pixels(*_corners(one, side)), self.sky)

    def add(self, one: Slice, sums: SpaxelSums, side: float = SPAXEL_ARCSEC) -> None:
        """`side` is that of the square which a spaxel covers, in arcseconds."""
        areas = self._areas(one, side)
        areas *= areas.sum(axis=0) / (areas * self.coverage[:, None]).sum(axis=0)
        touched = np.flatnonzero(areas.any(axis=1))
        shares = sparse.csr_array(areas[touched], dtype=np.float32)
        self.flux[touched] += shares @ sums.flux.astype(np.float32)
        self.variance[touched] += shares.power(2) @ sums.variance.astype(np.float32)
        self.weight[touched] += shares @ sums.weight.astype(np.float32)
        for module in np.flatnonzero(sums.flag.any(axis=1)):
            self.flag[areas[:, module] > 0] |= sums.flag[module]

    def product(self, cubes: Cubes, variant: str | None) -> Product:
        """Surface brightness, as flux in a pixel. Where nothing was seen it is NaN, and the flag is NOT_OBSERVED."""
        seen, centres = self.weight > 0, self.grid.centres
        self.weight[~seen] = np.nan
        scale = np.divide((self.sky.pixel_size / SPAXEL_ARCSEC) ** 2, self.weight, out=self.weight)
        self.flux *= scale
        np.multiply(np.sqrt(self.variance), scale, out=self.variance)
        self.flag[~seen] = Mask.NOT_OBSERVED
        # astropy writes an array that is not contiguous one value at a time.
        image, error, flag = (a.T.copy().reshape(-1, *self.sky.shape) for a in (self.flux, self.variance, self.flag))
        spectral = {
            "CTYPE3": "WAVE",
            "CUNIT3": "um",
            "CRVAL3": float(centres[0]),
            "CRPIX3": 1.0,
            "CDELT3": float(np.ptp(centres) / (len(centres) - 1)),
            "SPECSYS": cubes.frame,
        }
        unit = f"{cubes.unit}/pixel" if cubes.unit else "pixel-1"
        planes = {"image": (image, unit), "error": (error, unit), "flag": (flag, None)}
        hdus = image_hdus(planes, self.sky.cards() | spectral)
        return Product("cube", hdus, variant=variant, cards=cubes.cards | self.grid.cards)


def _corners(one: Slice, side: float) -> tuple[Array, Array]:
    return offset_on_sky(one.ra[:, None], one.dec[:, None], one.angle, *(side * _CORNERS))


def shared_areas(x: Array, y: Array, sky: SkyGrid) -> Array:
    """By pixel and spaxel, from the corners of each spaxel in pixels."""
    pixels, areas = overlap_buffers(max(np.ptp(x, axis=1).max(), np.ptp(y, axis=1).max()))
    shared = np.zeros((sky.rows * sky.columns, len(x)))
    for module, (xs, ys) in enumerate(zip(x.tolist(), y.tolist(), strict=True)):
        count = quad_overlap(tuple(xs), tuple(ys), sky.rows, sky.columns, pixels, areas)
        shared[pixels[:count], module] = areas[:count]
    return np.where(shared > _MIN_AREA, shared, 0)


@step("specProject", scope="chain")
def project(cubes: Cubes, even_grids: dict[int, Grid], obs: Observation, *, pixel_size: PixelSize = 3.0) -> Result:
    """The product `cube` of each line: Σ w f / Σ w over the spaxels that share an area with a pixel.

    The spaxels are rebinned straight onto the equidistant grid, so nothing is interpolated.
    """

    def products() -> Iterator[Product]:
        for line, grid in even_grids.items():
            total = CubeSums(cubes.of_line(line), grid, obs, pixel_size)
            for one in cubes.of_line(line):
                binned = rebin(one, cubes.valid(one), grid)
                total.add(one, SpaxelSums(binned.flux, binned.variance, binned.filled, binned.flag * binned.filled))
            yield total.product(cubes, cubes.variant(line))

    return Result(products=products())
