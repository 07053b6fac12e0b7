"""The data between HIFI's steps: the spectra of one building block."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, IntFlag
from typing import Any

import numpy as np

from processing.common.inputs import Array
from processing.common.packing import stored
from processing.errors import ProcessingError

Rows = dict[str, Array]


class Mask(IntFlag):
    BAD_PIXEL = 1
    SATURATED = 2
    NOT_OBSERVED = 4
    NOT_CALIBRATED = 8
    STITCHED_OUT = 16
    GLITCH = 32
    DARK_PIXEL = 64
    SPUR = 128


class RowFlag(IntFlag):
    """The bits of the column `row_flag`."""

    MIXER_CURRENT = 1
    NO_BANDPASS = 2
    NO_OFF = 4


class Block(IntEnum):
    """The `bbtype` of a building block."""

    COMB = 6004
    HOT_COLD = 6005
    FREQUENCY_COMB = 6014
    TOTAL_POWER_OFF = 6021
    TOTAL_POWER_ON = 6022
    DBS_ON = 6031
    DBS_OFF = 6032
    LOAD_CHOP_ON = 6035
    LOAD_CHOP_OFF = 6036
    FSWITCH_ON = 6038
    FSWITCH_OFF = 6039
    FAST_DBS_ON = 6042
    FAST_DBS_OFF = 6043
    HRS_TUNING = 6601
    MAGNET_TUNING = 6609
    ATTENUATORS = 6613


ON_BLOCKS = tuple(kind for kind in Block if kind.name.endswith("_ON"))
OFF_BLOCKS = tuple(kind for kind in Block if kind.name.endswith("_OFF"))
COMB_BLOCKS = (Block.COMB, Block.FREQUENCY_COMB)
VALUES = ("flux", "error", "weight", "scale_error")
PLANES = (*VALUES, "mask")
SAME_SCALE_MHZ = 0.001  # Spectra of a block whose IFs agree to this share one row of frequencies.


def _unmade() -> Array:
    return np.empty(0, np.float32)


@stored("HifiSpectra")
@dataclass(frozen=True)
class Spectra:
    """Each plane is by row, subband and channel. One that no step has made yet is empty.

    `frequency` is in MHz and ascends along a subband. It has a single row where all spectra share it.
    `error` is independent from row to row. `scale_error`, the relative error of the bandpass, is not.
    `rows` holds a value for each row by name, and `meta` what they all share.
    """

    flux: Array
    mask: Array
    rows: Rows
    meta: dict[str, Any]
    unit: str = "count"
    frequency: Array = field(default_factory=_unmade)
    error: Array = field(default_factory=_unmade)
    weight: Array = field(default_factory=_unmade)
    scale_error: Array = field(default_factory=_unmade)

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
    def label(self) -> str:
        return f"block {self.rows['block'][0]}"

    @property
    def planes(self) -> dict[str, Array]:
        """Those that have been made, without `frequency`."""
        return {name: plane for name in PLANES if (plane := getattr(self, name)).ndim == 3}

    @property
    def spacing(self) -> float:
        """The usual distance between channels, in MHz."""
        return float(np.median(np.diff(self.frequency[0, 0, :65])))

    @property
    def total_error(self) -> Array:
        """The radiometer noise and the noise of the bandpass together."""
        if not self.scale_error.size:
            return self.error
        return np.asarray(np.sqrt(self.error**2 + (self.flux * self.scale_error) ** 2))

    @property
    def intermediate_frequency(self) -> Array:
        """The mixer's IF in MHz as it was measured, from level 2 on."""
        on_sky = self.meta.get("axis") == "sky"
        shifted = np.abs(self.frequency - self.rows["lo"][:, None, None] * 1e3) if on_sky else self.frequency
        return np.asarray(shifted / self.rows["doppler"][:, None, None])

    def expect(self, unit: str) -> None:
        if self.unit != unit:
            raise ProcessingError(f"the spectra are in {self.unit}, and this step takes {unit}")

    def grid(self) -> tuple[Array, float]:
        """Each channel's frequency in channel widths, by subband, and that width in MHz."""
        if "channel_width" not in self.meta or len(self.frequency) > 1:
            raise ProcessingError("the spectra are not on one linear grid: doFreqGrid must come first")
        width = float(self.meta["channel_width"])
        return np.round(self.frequency[0] / width).astype(np.int64), width

    def changed(self, **fields: Any) -> "Spectra":
        return replace(self, **fields)

    def with_rows(self, **columns: Array) -> "Spectra":
        return replace(self, rows={**self.rows, **columns})

    def without_rows(self, *names: str) -> "Spectra":
        return replace(self, rows={name: column for name, column in self.rows.items() if name not in names})

    def with_meta(self, **values: Any) -> "Spectra":
        return replace(self, meta={**self.meta, **values})

    def masked(self, where: Array, bit: Mask) -> "Spectra":
        return replace(self, mask=self.mask | where * np.uint16(bit)) if where.any() else self

    def select(self, rows: Array | slice) -> "Spectra":
        planes = {name: plane[rows] for name, plane in self.planes.items()}
        frequency = self.frequency[rows] if len(self.frequency) > 1 else self.frequency
        return self.changed(rows=select_rows(self.rows, rows), frequency=frequency, **planes)

    def channels(self, chosen: Array | slice) -> "Spectra":
        """The same channels of every subband."""
        planes = {name: plane[..., chosen] for name, plane in self.planes.items()}
        return self.changed(frequency=self.frequency[..., chosen], **planes)

    def scaled(self, factor: float | Array) -> "Spectra":
        factor = np.asarray(factor, np.float32)
        return replace(self, flux=self.flux * factor, error=self.error * np.abs(factor))


def select_rows(rows: Rows, chosen: Array | slice) -> Rows:
    return {name: column[chosen] for name, column in rows.items()}


def concatenate(parts: Sequence[Spectra]) -> Spectra:
    planes = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].planes}
    if parts[0].frequency.size:
        planes["frequency"] = np.concatenate([np.broadcast_to(part.frequency, part.flux.shape) for part in parts])
    rows = {name: np.concatenate([part.rows[name] for part in parts]) for name in parts[0].rows}
    return parts[0].changed(rows=rows, **planes)
