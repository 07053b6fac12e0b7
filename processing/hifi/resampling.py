"""Level 2: every spectrum of a tuning on one linear grid."""

from typing import Annotated

import numpy as np
from pydantic import Field

from processing.common.inputs import Array
from processing.common.series import Series
from processing.common.steps import step
from processing.compiled import kernel
from processing.hifi.spectra import Mask, Spectra
from processing.hifi.structure import Summary

_NOT_OBSERVED = int(Mask.NOT_OBSERVED)


@kernel
def _rebin(
    edges: Array, planes: Array, mask: Array, grid: Array, bandwidth: float, out: Array, out_mask: Array
) -> None:
    """`planes` are flux, error, weight and scale error of one subband. `grid` holds the new channels' edges."""
    first, count = 0, len(edges) - 1
    lags = np.exp(-np.pi * (np.arange(16) * (edges[-1] - edges[0]) / count / bandwidth) ** 2)
    shares = np.empty(count)
    for j in range(len(grid) - 1):
        low, high = grid[j], grid[j + 1]
        if low < edges[0] or high > edges[-1]:
            out_mask[j] = _NOT_OBSERVED
            continue
        while edges[first + 1] <= low:
            first += 1
        i, variance = first, 0.0
        while i < count and edges[i] < high:
            share = (min(edges[i + 1], high) - max(edges[i], low)) / (high - low)
            shares[i] = share * planes[1, i]
            variance += shares[i] ** 2
            for k in range(max(first, i - 15), i):
                variance += 2 * shares[i] * shares[k] * lags[i - k]
            for plane in (0, 2, 3):
                out[plane, j] += share * planes[plane, i]
            out_mask[j] |= mask[i]
            i += 1
        out[1, j] = np.sqrt(variance)


def resample(spectra: Spectra, starts: Array, width: float, channels: int) -> Spectra:
    """Each new channel is the mean over the old ones that it overlaps (Euler's scheme), which conserves flux.

    `starts` is the first frequency of each subband. Noise is correlated as exp(−π Δ² / B²) over a distance Δ,
    with B the fluctuation bandwidth, and the errors allow for that.
    """
    names = ("flux", "error", "weight", "scale_error")
    planes, old = np.stack([getattr(spectra, name) for name in names], axis=2), spectra.frequency
    middles = (old[..., 1:] + old[..., :-1]) / 2
    edges = np.concatenate([2 * old[..., :1] - middles[..., :1], middles, 2 * old[..., -1:] - middles[..., -1:]], -1)
    grids = starts[:, None] + (np.arange(channels + 1) - 0.5) * width
    out, mask = np.zeros((*planes.shape[:3], channels)), np.zeros((*planes.shape[:2], channels), np.uint16)
    old_mask, bandwidth = np.ascontiguousarray(spectra.mask), spectra.meta["fluctuation_bandwidth"]
    for at in np.ndindex(planes.shape[:2]):
        _rebin(edges[at], planes[at], old_mask[at], grids[at[1]], bandwidth, out[at], mask[at])
    frequency = np.broadcast_to(starts[:, None] + np.arange(channels) * width, mask.shape)
    return spectra.changed(**dict(zip(names, np.moveaxis(out, 2, 0), strict=True)), mask=mask, frequency=frequency)


@step("doFreqGrid", scope="chain")
def to_linear_grid(
    blocks: Series[Spectra], summary: Summary, *, width: Annotated[float, Field(ge=0.01, le=100)] = 0.5
) -> Series[Spectra]:
    """Resample to multiples of `width` MHz, over the range of the first and the last spectrum of each tuning."""
    grids = {}
    for group in set(summary.group):
        members = [index for index, own in enumerate(summary.group) if own == group]
        ends = np.concatenate([blocks[index].frequency for index in {members[0], members[-1]}])
        first, last = (
            np.ceil(ends[..., 0].min(axis=0) / width + 0.5),
            np.floor(ends[..., -1].max(axis=0) / width - 0.5),
        )
        grids[group] = first * width, width, int((last - first).max()) + 1
    return Series(len(blocks), lambda index: resample(blocks[index], *grids[summary.group[index]]))
