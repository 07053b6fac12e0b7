"""Level 2 of a scan: take a running median off each timeline, and keep the sources out of that median."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from processing.calibration.pacs_photometer import PhotometerCalibration
from processing.common.inputs import Array, Observation
from processing.common.series import Series
from processing.common.sky_grid import SkyGrid
from processing.common.steps import Result, step
from processing.pacs.photometer.binning import binned, centred_grid, nearest_pixels
from processing.pacs.photometer.frames import Frames, timelines
from processing.pacs.photometer.medians import running_median
from processing.pacs.photometer.noise import CLIP_SIGMAS, clipped_rms, filled
from processing.pacs.photometer.projection import announced
from processing.pacs.photometer.sky_map import SkyMap, added, common_pixels

_HALF_WIDTH, _MAX_HALF_WIDTH = 100, 1500
_LEAST_SHARE = 0.1  # Of the window. With fewer samples off the sources, those on them are used too.
_LAGS = 12
_CORRELATED_DETECTORS = 64
_GROWTH = 2  # Pixels round a source, for its wings.


@dataclass(frozen=True)
class SourceMask:
    grid: SkyGrid
    on_source: Array

    def hits(self, frames: Frames) -> Array:
        """By sample and detector."""
        grid, pixels = nearest_pixels(frames, self.grid)
        local, (there, here) = np.zeros(grid.shape, bool), common_pixels(grid, self.grid)
        local[there] = self.on_source[here]
        return np.asarray(local.ravel().take(pixels))


@step("photHighPassfilter", "chain")
def filter_high_pass(
    blocks: Series[Frames],
    cal: PhotometerCalibration,
    obs: Observation,
    chain: str,
    *,
    half_width: Annotated[int, Field(ge=1, le=_MAX_HALF_WIDTH)] | None = None,
    mask_sigmas: Annotated[float, Field(ge=0)] = 4.0,
    mask_radius: Annotated[float, Field(ge=0)] = 0.0,
) -> Result:
    """s − the median of s over `half_width` samples on each side, across the seams between blocks.

    `half_width` defaults to the observation's, and else to 100. The median leaves out masked samples and those on a
    source. A source is where a first map, made without this care, stands out by `mask_sigmas` (0 for nowhere), and
    whatever lies within `mask_radius` arcseconds of the target.
    The noise of each detector, and its correlation in time, are measured again on what is left.
    """
    half_width = half_width or int(announced(obs, "highpass_half_width", 1, _MAX_HALF_WIDTH) or _HALF_WIDTH)
    held = 4 + half_width // 100
    blocks = Series(len(blocks), lru_cache(held)(blocks.__getitem__))
    like, sources, measures = centred_grid(obs.ra, obs.dec, cal.band(chain)["pixel_size"]), None, {}
    if mask_sigmas or mask_radius:
        first: SkyMap | None = None
        for index in range(len(blocks)):
            if len(blocks[index]):
                first = added(first, binned(_filtered(blocks, half_width, None, index)[0], like))
        if first is not None:
            sources = find_sources(first, mask_sigmas, mask_radius)
            measures["source_mask_ratio"] = float(sources.on_source[first.coverage > 0].mean())
    on_source = lru_cache(held)(lambda index: sources.hits(blocks[index])) if sources else None
    return Result(Series(len(blocks), partial(_with_noise, blocks, half_width, on_source)), measures=measures)


def find_sources(first: SkyMap, sigmas: float, radius: float) -> SourceMask:
    """Where the sum over 3 × 3 pixels stands out, in either sign, from the scatter of such sums over the map."""
    grid, seen = first.grid, first.coverage > 0
    on_source = np.zeros(grid.shape, bool)
    if sigmas and seen.any():
        total, count = (ndimage.correlate(first.sums[..., plane], np.ones((3, 3)), mode="constant") for plane in (0, 1))
        significance = total / np.sqrt(np.maximum(count, 1))
        departure = np.abs(significance - np.median(significance[seen]))
        on_source = seen & (departure > sigmas * 1.4826 * np.median(departure[seen]))
        on_source = ndimage.binary_dilation(on_source, iterations=_GROWTH)
    y, x = np.indices(grid.shape)
    return SourceMask(grid, on_source | (np.hypot(x - grid.x0, y - grid.y0) * grid.pixel_size < radius))


def _filtered(
    blocks: Series[Frames], half: int, on_source: Callable[[int], Array] | None, index: int
) -> tuple[Frames, Array]:
    """A block less its running median, and by sample and detector what went into the medians."""
    pieces = [*reversed(_margin(blocks, index, -1, half)), (index, slice(None)), *_margin(blocks, index, 1, half)]
    values = np.concatenate([timelines(blocks[place].signal)[rows] for place, rows in pieces])
    masked = np.concatenate([timelines(blocks[place].mask)[rows] for place, rows in pieces]) != 0
    start = sum(len(blocks[place].signal[rows]) for place, rows in pieces if place < index)
    own = slice(start, start + len(blocks[index]))
    excluded = masked | np.concatenate([on_source(place)[rows] for place, rows in pieces]) if on_source else masked
    medians = running_median(values, half, excluded, own, round(_LEAST_SHARE * half * 2) if on_source else 1)
    if len(starved := np.flatnonzero((np.isnan(medians) & ~masked[own]).any(axis=0))):
        anyhow = running_median(values[:, starved], half, masked[:, starved], own)
        medians[:, starved] = np.where(np.isnan(medians[:, starved]), anyhow, medians[:, starved])
    signal = np.subtract(values[own], medians, out=medians)
    signal[np.isnan(signal)] = 0
    return blocks[index].changed(signal=signal.reshape(blocks[index].signal.shape)), ~excluded[own]


def _margin(blocks: Series[Frames], index: int, direction: int, wanted: int) -> list[tuple[int, slice]]:
    """The blocks and rows of the `wanted` samples on one side of a block, nearest first."""
    pieces = []
    while wanted > 0 and 0 <= (index := index + direction) < len(blocks):
        if length := len(blocks[index]):
            pieces.append((index, slice(wanted) if direction > 0 else slice(-wanted, None)))
            wanted -= length
    return pieces


def _with_noise(blocks: Series[Frames], half: int, on_source: Callable[[int], Array] | None, index: int) -> Frames:
    if not len(blocks[index]):
        return blocks[index]
    frames, quiet = _filtered(blocks, half, on_source, index)
    values = timelines(frames.signal)
    if not (noise := filled(clipped_rms(values, quiet))).any():
        return frames
    some = np.s_[:, :: max(values.shape[1] // _CORRELATED_DETECTORS, 1)]
    scaled = (values[some] / noise[some[1]]).astype(np.float64)
    good = quiet[some] & (np.abs(scaled) < CLIP_SIGMAS)
    scaled *= good
    products = np.array(
        [
            (scaled[lag:] * scaled[: len(scaled) - lag]).sum() / max((good[lag:] & good[: len(good) - lag]).sum(), 1)
            for lag in range(min(_LAGS + 1, len(scaled)))
        ]
    )
    correlation = products[1:] / max(products[0], 1e-9)
    return frames.changed(noise=noise.reshape(1, *frames.signal.shape[1:]), correlation=correlation)
