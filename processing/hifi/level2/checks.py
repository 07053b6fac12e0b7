"""Whether the subbands agree where they overlap, and whether the noise is what was planned."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.ndimage import binary_dilation, uniform_filter1d

from processing.common.flags import FlagType
from processing.common.inputs import Observation
from processing.common.products import Product, table_hdu
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.hifi.spectra import Spectra

Positive = Annotated[float, Field(gt=0)]
_LEAST_OVERLAP = 50.0  # MHz. Over less, the noise of the mean would come near the limit.
_MOST_BLOCKS = 16  # Of a map or a scan, whose noise is measured.

PLATFORMING = FlagType(
    "PLATFORMING",
    "warning",
    "Two WBS subbands differ where they overlap, so the stitched baseline has a step.",
    "Fit the baseline of each subband: `fitBaseline.enabled=true`.",
)
RMS_POLARISATION = FlagType(
    "RMS_POLARISATION",
    "warning",
    "The noise of H and of V differs by over 20%.",
    "Check the pumping of the noisier mixer, and weigh the two when you add them.",
)
RMS_PREDICTION = FlagType(
    "RMS_PREDICTION",
    "warning",
    "The noise of H and V together is over 30% above what was planned.",
    "Check the system temperature, and whether frames were lost.",
)


def subband_steps(spectra: Spectra) -> Iterator[float]:
    """For each spectrum and overlap, the mean difference between the two subbands over a channel's noise."""
    (grid, width), error = spectra.grid(), spectra.total_error
    for lower, upper in pairwise(np.argsort(grid[:, 0]).tolist()):
        shared = max(int(grid[lower, -1] - grid[upper, 0]) + 1, 0)
        one, other = (slice(None), lower, slice(grid.shape[1] - shared, None)), (slice(None), upper, slice(shared))
        clean = (spectra.mask[one] | spectra.mask[other]) == 0
        difference = ((spectra.flux[one] - spectra.flux[other]) * clean).sum(axis=1)
        noise = ((error[one] + error[other]) / 2 * clean).sum(axis=1)
        yield from np.abs(difference / noise)[clean.sum(axis=1) * width >= _LEAST_OVERLAP].tolist()


@step("checkPlatforming", scope="chain")
def check_platforming(blocks: Series[Spectra], *, limit: Positive = 1.3) -> Result:
    """Flag the observation if in any spectrum two subbands differ by over `limit` times the noise."""
    worst = max((size for block in blocks for size in subband_steps(block)), default=0.0)
    return Result(flags=[PLATFORMING(f"subbands differ by {worst:.1f} times the noise")] if worst > limit else [])


def line_free_noise(spectra: Spectra, resolution: float) -> float:
    """The scatter after smoothing to `resolution` MHz, or NaN with too few clean channels.

    Second differences between independent channels take out the baseline, and their median ignores the lines.
    """
    box = max(round(resolution / spectra.spacing), 1)
    lag = box + int(np.ceil(1.5 * spectra.meta["fluctuation_bandwidth"] / spectra.spacing))
    flux = uniform_filter1d(spectra.flux, box)
    clean = ~binary_dilation(spectra.mask != 0, np.ones((1, 1, box | 1), bool))
    parts = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    second = flux[..., parts[0]] - 2 * flux[..., parts[1]] + flux[..., parts[2]]
    values = second[clean[..., parts[0]] & clean[..., parts[1]] & clean[..., parts[2]]]
    return float(1.4826 * np.median(np.abs(values)) / np.sqrt(6)) if len(values) >= 100 else np.nan


@step("mkRms", scope="observation")
def check_noise(
    tracks: Mapping[str, Series[Spectra]], obs: Observation, *, polarisations: Positive = 0.2, excess: Positive = 0.3
) -> Result:
    """The product `noise`, of one level 2 spectrum.

    H and V may differ by the share `polarisations`, and together exceed the goal by `excess`.
    The events give the goal for H and V together as `noise_goal` in K, at `goal_resolution` in MHz.
    """
    noise, resolution, goal = {}, float(obs.parameters.get("goal_resolution", 0)), obs.parameters.get("noise_goal")
    for track, blocks in tracks.items():
        chosen = blocks.pick(range(0, len(blocks), -(-len(blocks) // _MOST_BLOCKS)))
        if found := [one for block in chosen if (one := line_free_noise(block.select(slice(2)), resolution)) > 0]:
            noise[track] = float(np.median(found))
    if not noise:
        return Result()
    sideband, flags = max(track.partition("/")[2] for track in noise), []
    pair = np.array([value for track, value in noise.items() if track.endswith(sideband)])
    if pair.max() > (1 + polarisations) * pair.min():
        flags.append(RMS_POLARISATION(f"the noise of H is {pair[0]:.3g} K and that of V {pair[1]:.3g} K"))
    both = float((pair**-2).sum() ** -0.5)
    if goal and both > (1 + excess) * float(goal):
        flags.append(RMS_PREDICTION(f"the noise is {both:.3g} K, and {float(goal):.3g} K was planned"))
    table = table_hdu("NOISE", {"track": (list(noise), None), "rms": (list(noise.values()), "K")})
    return Result(None, flags, [Product("noise", [table], chain="WBS")], {"rms_kelvin": both})
