"""Calibrations that were measured now and then, at the times of other spectra."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from processing.common.inputs import Array
from processing.common.packing import stored

Scheme = Literal["linear", "previous", "next", "nearest"]


@stored("HifiTimeline")
@dataclass(frozen=True)
class Timeline:
    """`values` and `mask` have a row for each of the ascending `times`. Beyond them, the nearest holds."""

    times: Array
    values: Array
    mask: Array

    def at(self, times: Array, scheme: Scheme = "linear") -> tuple[Array, Array]:
        """The values and their mask. Where just one of the two neighbours is masked, the other is used."""
        place = np.interp(times, self.times, np.arange(len(self.times)))
        place = {"linear": place, "previous": np.floor(place), "next": np.ceil(place), "nearest": place.round()}[scheme]
        before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
        early, late = self.mask[before], self.mask[after]
        share = (place - before).reshape(-1, *[1] * (self.values.ndim - 1))
        share = np.where((early == 0) == (late == 0), share, late == 0)
        values = self.values[before] * (1 - share) + self.values[after] * share
        return values, (early | late) * ((early != 0) & (late != 0))
