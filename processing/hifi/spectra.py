"""The data between HIFI's steps: the spectra of one building block."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, IntFlag
from typing import Any

import numpy as np

from processing.common.inputs import Array
from processing.common.packing import stored
from processing.errors import ProcessingError


class Mask(IntFlag):
    BAD_PIXEL = 1
    SATURATED = 2
    NOT_OBSERVED = 4
    NOT_CALIBRATED = 8
    STITCHED_OUT = 16
    GLITCH = 32
    DARK_PIXEL = 64
    SPUR = 128


class Block(IntEnum):
    """The `bbtype` of a building block."""

    COMB = 6004
    HOT_COLD = 6005
    DBS_ON = 6031
    DBS_OFF = 6032


ON_BLOCKS = (Block.DBS_ON,)
OFF_BLOCKS = (Block.DBS_OFF,)
PLANES = ("flux", "mask", "frequency", "error", "weight", "scale_error")


@stored("HifiSpectra")
@dataclass(frozen=True)
class Spectra:
    """Each plane is by row, subband and channel. One that no step has made yet is empty.

    `frequency` is in MHz. `error` is independent from row to row. `scale_error`, the relative error of the
    bandpass, is not. `rows` holds a value for each row by name, and `meta` what they all share.
    """

    flux: Array
    mask: Array
    rows: dict[str, Array]
    meta: dict[str, Any]
    unit: str = "count"
    frequency: Array = field(default_factory=lambda: np.empty(0))
    error: Array = field(default_factory=lambda: np.empty(0))
    weight: Array = field(default_factory=lambda: np.empty(0))
    scale_error: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.flux)

    @property
    def band(self) -> str:
        return str(self.meta["band"])

    @property
    def polarisation(self) -> str:
        return str(self.meta["polarisation"])

    @property
    def bbtype(self) -> int:
        return int(self.rows["bbtype"][0])

    @property
    def is_science(self) -> bool:
        return self.bbtype in ON_BLOCKS + OFF_BLOCKS

    @property
    def planes(self) -> dict[str, Array]:
        return {name: plane for name in PLANES if (plane := getattr(self, name)).ndim == 3}

    def expect(self, unit: str) -> None:
        if self.unit != unit:
            raise ProcessingError(f"the spectra are in {self.unit}, and this step takes {unit}")

    def changed(self, **fields: Any) -> "Spectra":
        return replace(self, **fields)

    def with_rows(self, **columns: Array) -> "Spectra":
        return replace(self, rows={**self.rows, **columns})

    def with_meta(self, **values: Any) -> "Spectra":
        return replace(self, meta={**self.meta, **values})

    def masked(self, where: Array, bit: Mask) -> "Spectra":
        return replace(self, mask=self.mask | where * np.uint16(bit))

    def select(self, rows: Array | slice) -> "Spectra":
        planes = {name: plane[rows] for name, plane in self.planes.items()}
        return self.changed(rows={name: column[rows] for name, column in self.rows.items()}, **planes)

    def scaled(self, factor: float | Array) -> "Spectra":
        return replace(self, flux=self.flux * factor, error=self.error * np.abs(factor))


def concatenate(parts: Sequence[Spectra]) -> Spectra:
    planes = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].planes}
    rows = {name: np.concatenate([part.rows[name] for part in parts]) for name in parts[0].rows}
    return parts[0].changed(rows=rows, **planes)


def masked_mean(spectra: Spectra) -> tuple[Array, Array, Array]:
    """The flux, error and mask of the plain mean over rows. Masked values count only where all are masked."""
    clean = spectra.mask == 0
    used = clean | ~clean.any(axis=0)
    count = used.sum(axis=0)
    error = np.sqrt((spectra.error**2 * used).sum(axis=0)) / count if spectra.error.size else np.zeros(count.shape)
    return (spectra.flux * used).sum(axis=0) / count, error, np.bitwise_or.reduce(spectra.mask * used, axis=0)
