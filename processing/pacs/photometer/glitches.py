"""Find glitches with the multiresolution median transform, and tell them from sources. All on bare arrays."""

import numpy as np

from processing.common.inputs import Array
from processing.compiled import kernel
from processing.pacs.photometer.medians import median_transform
from processing.pacs.photometer.noise import CLIP_SIGMAS, clipped_rms, filled

_CHUNK = 144  # Timelines at a time: their planes stay in the cache, and their rows do not share its sets.
_NEIGHBOUR_SIGMAS = 2.5  # What the neighbours must see together, in their noise, to vouch for a sample.
_NEIGHBOUR_SHARE = 0.5  # And as a share of the sample. A point source gives them 0.9 to 4 times as much.
_SHOULDER_SHARE = 0.2  # A point source at 20″/s leaves at least 0.4 of its peak in both samples beside it.


def tail_factors(halves: list[int]) -> Array:
    """What a short median leaves has wider tails than a Gaussian. These make a false alarm as rare at each scale."""
    return np.asarray(1 + 0.25 / np.array(halves), np.float32)


def significant_samples(
    values: Array, usable: Array, halves: list[int], nsigma: float, least_noise: float = 0.0
) -> tuple[Array, Array, Array]:
    """The multiresolution support by sample and pixel, the excess over the coarsest median, and the noise of that.

    With c_j the median over 2 × halves[j] + 1 samples and w_j = c_{j−1} − c_j, a sample is significant where
    |w_1 + … + w_j| = |f − c_j| exceeds `nsigma` σ_j at any scale. Each σ_j is measured where there is only noise.
    """
    support, excess = np.empty(values.shape, bool), np.empty(values.shape, np.float32)
    noise, factors = np.empty(values.shape[1], np.float32), np.float32(nsigma) * tail_factors(halves)
    for first in range(0, values.shape[1], _CHUNK):
        part = np.s_[:, first : first + _CHUNK]
        own, good = np.array(values[part], np.float32, order="C"), np.array(usable[part], order="C")
        planes = np.ascontiguousarray(median_transform(own, halves))
        excess[part] = coarse = own - planes[-1]
        noise[part[1]] = sigma = np.maximum(clipped_rms(coarse, good), np.float32(least_noise))
        support[part] = _support(own, planes, good, sigma, factors, float(least_noise))
    return support, excess, filled(noise)


@kernel
def _support(values: Array, planes: Array, usable: Array, noise: Array, factors: Array, least_noise: float) -> Array:
    samples, pixels = values.shape
    quiet, support = np.empty((samples, pixels), np.float32), np.zeros((samples, pixels), np.bool_)
    counts = np.zeros(pixels, np.float32)
    for sample in range(samples):
        row, median, good, weight = values[sample], planes[-1, sample], usable[sample], quiet[sample]
        for pixel in range(pixels):
            weight[pixel] = good[pixel] & (abs(row[pixel] - median[pixel]) <= np.float32(CLIP_SIGMAS) * noise[pixel])
            counts[pixel] += weight[pixel]
    for scale in range(len(planes)):
        limits = np.zeros(pixels, np.float32)
        for sample in range(samples):
            row, median, weight = values[sample], planes[scale, sample], quiet[sample]
            for pixel in range(pixels):
                limits[pixel] += weight[pixel] * (row[pixel] - median[pixel]) * (row[pixel] - median[pixel])
        for pixel in range(pixels):
            sigma = max(np.sqrt(limits[pixel] / counts[pixel]), least_noise)
            limits[pixel] = factors[scale] * sigma if noise[pixel] > 0 and counts[pixel] > 0 else np.inf
        for sample in range(samples):
            row, median, good, found = values[sample], planes[scale, sample], usable[sample], support[sample]
            for pixel in range(pixels):
                found[pixel] |= good[pixel] & (abs(row[pixel] - median[pixel]) > limits[pixel])
    return support


def without_sources(candidates: Array, excess: Array, usable: Array, noise: Array) -> Array:
    """The flat indices of the `candidates`, a cube, that the sky does not explain.

    The beam covers several pixels, and a cosmic ray hits one. So a sample is a source's if the four pixels beside
    it, from the sample before to the one after, rise with it. A pixel without a neighbour is judged by its
    shoulders in time.
    """
    places = np.flatnonzero(candidates)
    return places[~_on_sources(places, excess, usable, noise)]


@kernel
def _on_sources(places: Array, excess: Array, usable: Array, noise: Array) -> Array:
    samples, rows, columns = excess.shape
    found = np.zeros(len(places), np.bool_)
    for index in range(len(places)):
        sample, row, column = (
            places[index] // (rows * columns),
            places[index] // columns % rows,
            places[index] % columns,
        )
        height, seen, highest, variance = excess[sample, row, column], 0.0, 0.0, 0.0
        sign = 1.0 if height > 0 else -1.0
        for near_row, near_column in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            if 0 <= near_row < rows and 0 <= near_column < columns:
                for near in range(max(sample - 1, 0), min(sample + 2, samples)):
                    if usable[near, near_row, near_column]:
                        seen += sign * excess[near, near_row, near_column]
                        highest = max(highest, sign * excess[near, near_row, near_column])
                        variance += noise[near_row, near_column] ** 2
        if variance > 0:
            # The highest of them counts only as much as the others together: it may be a glitch itself.
            seen = min(seen, 2 * (seen - highest))
            found[index] = seen > max(_NEIGHBOUR_SIGMAS * np.sqrt(variance), _NEIGHBOUR_SHARE * abs(height))
        else:
            found[index] = _has_shoulders(excess[:, row, column], sample, sign)
    return found


@kernel
def _has_shoulders(excess: Array, sample: int, sign: float) -> bool:
    """Whether the nearest peak rises and falls over several samples, where a glitch begins at once."""
    peak = sample
    for near in range(max(sample - 3, 0), min(sample + 4, len(excess))):
        peak = near if sign * excess[near] > sign * excess[peak] else peak
    if not 0 < peak < len(excess) - 1:
        return False
    return bool(min(sign * excess[peak - 1], sign * excess[peak + 1]) > _SHOULDER_SHARE * sign * excess[peak])
