"""The interferograms of a few scans that are alike, on their common grid."""

from dataclasses import dataclass, replace

import numpy as np

from processing.calibration.spire import RESOLUTIONS, TARGETS
from processing.common.inputs import Array
from processing.common.packing import stored
from processing.spire.masks import unfilled

DIRECTIONS = (1, -1)


@stored("SpireKind")
@dataclass(frozen=True)
class Kind:
    """What the scans of a set have in common."""

    resolution: str
    blank: bool

    @staticmethod
    def of(resolution: int, target: int) -> "Kind":
        return Kind(RESOLUTIONS[resolution], TARGETS[target] == "blank sky")


@stored("SpireScanSet")
@dataclass(frozen=True)
class ScanSet:
    """`signal` (V) and `mask` are by scan, detector and sample. Sample `zero` is at zero path difference.

    Samples are `step` cm apart. The transform takes those from −`short` to `long`, and pads to `padded` cm.
    `scans` has a row for each scan, in which `blank_scans` counts the scans of blank sky that were taken off it.
    `phase` is the fitted polynomial by scan, detector and power. `modelled` says that the model was taken off.
    `apodization` is the function that the transform is to apply, and `variant` how a branch departs from the primary.
    """

    array: str
    kind: Kind
    step: float
    zero: int
    short: float
    long: float
    padded: float
    signal: Array
    mask: Array
    scans: dict[str, Array]
    phase: Array | None = None
    modelled: bool = False
    apodization: str = "none"
    variant: tuple[str, ...] = ()

    @property
    def opd(self) -> Array:
        return (np.arange(self.signal.shape[-1]) - self.zero) * self.step

    def between(self, low: float, high: float) -> slice:
        """The samples from one path difference to another, both included."""
        return slice(self.zero + round(low / self.step), self.zero + round(high / self.step) + 1)

    def moving(self, direction: int) -> Array:
        return np.asarray(self.scans["direction"] == direction)

    def with_signal(self, signal: Array) -> "ScanSet":
        return replace(self, signal=signal.astype(np.float32))

    def summed(self, direction: int, samples: slice = slice(None)) -> tuple[Array, Array]:
        """The sum over the scans of one direction without their gaps, and how many scans are in each of its values."""
        at = self.moving(direction), slice(None), samples
        there = ~unfilled(self.mask[at])
        return (self.signal[at] * there).sum(axis=0, dtype=np.float64), there.sum(axis=0)
