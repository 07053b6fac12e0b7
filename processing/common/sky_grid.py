"""The pixels of a map: a gnomonic (TAN) projection with east to the left of north."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from processing.common.inputs import Array
from processing.common.packing import stored
from processing.common.pointing import ARCSEC, east_north, unit_vectors
from processing.errors import ProcessingError

MAX_PIXELS = 40_000_000  # A plane of 320 MB. More is a wrong pixel size or a wrong attitude.


def tangent_offsets(vectors: Array, ra: float, dec: float) -> tuple[Array, Array]:
    """Arcseconds east and north of (`ra`, `dec`) in its tangent plane. NaN on the far side of the sky."""
    east, north = east_north(ra, dec)
    depth = (vectors * unit_vectors(ra, dec)).sum(-1)
    depth = np.where(depth > 0, depth * ARCSEC, np.nan)
    return (vectors * east).sum(-1) / depth, (vectors * north).sum(-1) / depth


@stored("SkyGrid")
@dataclass(frozen=True)
class SkyGrid:
    """(`ra`, `dec`), in degrees, lies at pixel (`x0`, `y0`), counted from 0. `pixel_size` is in arcseconds.

    `angle` is the position angle of the y axis, in degrees east of north.
    """

    ra: float
    dec: float
    pixel_size: float
    x0: float
    y0: float
    rows: int
    columns: int
    angle: float = 0.0

    @staticmethod
    def covering(ra: float, dec: float, pixel_size: float, east: ArrayLike, north: ArrayLike) -> "SkyGrid":
        """The smallest grid that holds these `tangent_offsets` and has (`ra`, `dec`) on a pixel's centre."""
        centre = SkyGrid(float(ra), float(dec), float(pixel_size), 0.0, 0.0, 1, 1)
        return centre.holding(*centre.from_offsets(east, north))

    def holding(self, x: ArrayLike, y: ArrayLike) -> "SkyGrid":
        """This grid, cut or extended by whole pixels to the least that holds its pixel coordinates `x` and `y`."""
        left, right, bottom, top = (math.floor(edge(axis) + 0.5) for axis in (x, y) for edge in (np.min, np.max))
        rows, columns = top - bottom + 1, right - left + 1
        if rows * columns > MAX_PIXELS:
            raise ProcessingError(f"a map of {columns} x {rows} pixels of {self.pixel_size:g} arcsec is too large")
        return replace(self, x0=self.x0 - left, y0=self.y0 - bottom, rows=rows, columns=columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    def from_offsets(self, east: ArrayLike, north: ArrayLike) -> tuple[Array, Array]:
        """Pixel x and y of `tangent_offsets`."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        east, north = np.divide(east, self.pixel_size), np.divide(north, self.pixel_size)
        return self.x0 - cos * east + sin * north, self.y0 + sin * east + cos * north

    def pixels(self, ra: ArrayLike, dec: ArrayLike) -> tuple[Array, Array]:
        """Pixel x and y of positions in degrees."""
        return self.from_offsets(*tangent_offsets(unit_vectors(ra, dec), self.ra, self.dec))

    def cards(self) -> dict[str, Any]:
        """The celestial WCS, as axes 1 and 2."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CUNIT1": "deg",
            "CUNIT2": "deg",
            "CRVAL1": self.ra,
            "CRVAL2": self.dec,
            "CRPIX1": self.x0 + 1,
            "CRPIX2": self.y0 + 1,
            "CDELT1": -self.pixel_size / 3600,
            "CDELT2": self.pixel_size / 3600,
            "RADESYS": "ICRS",
            **({"PC1_1": cos, "PC1_2": -sin, "PC2_1": sin, "PC2_2": cos} if self.angle else {}),
        }
