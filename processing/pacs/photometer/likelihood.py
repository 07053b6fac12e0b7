"""The maximum-likelihood map m of data d = P m + n: the solution of Pᵀ N⁻¹ P m = Pᵀ N⁻¹ d. All on bare arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from processing.common.inputs import Array
from processing.compiled import kernel

_CHUNK = 32  # Timelines in one transform, so that they stay in the cache.


class InverseNoise:
    """N⁻¹ for timelines of one length: for each detector a band matrix with its filter's lags, applied by FFT.

    A sample whose pixel is negative is missing, and so is all beyond the ends. The diagonal is set so that each row
    sums to zero over the samples that are there. So a detector's offset, which is not known, has no weight, not even
    beside a gap, and the map has no zero level.
    """

    def __init__(self, filters: Array, pixels: Array) -> None:
        self.pixels, lags = pixels, filters.shape[1] - 1
        self._length = fft.next_fast_len(max(pixels.shape[1] + lags, 2 * lags + 1), real=True)
        distinct, self._which = np.unique(filters, axis=0, return_inverse=True)
        gap = np.zeros((len(distinct), self._length - 2 * lags - 1))
        self._spectra = fft.rfft(np.hstack([distinct, gap, distinct[:, :0:-1]])).real
        self._mending = np.empty(pixels.shape, np.float32)
        for rows in self.chunks():
            present = np.zeros((len(pixels[rows]), self._length))
            present[:, : pixels.shape[1]] = pixels[rows] >= 0
            self._mending[rows] = -self._convolved(present, rows)[:, : pixels.shape[1]]
        self._zero_lag = filters[:, :1]

    def chunks(self) -> Iterator[slice]:
        return (slice(first, first + _CHUNK) for first in range(0, len(self.pixels), _CHUNK))

    def _convolved(self, timelines: Array, rows: slice) -> Array:
        spectra = fft.rfft(timelines)
        spectra *= self._spectra[self._which[rows]]
        return np.asarray(fft.irfft(spectra, self._length, overwrite_x=True))

    def add_weighted(self, total: Array, data: Array) -> None:
        """total += Pᵀ N⁻¹ data."""
        for rows in self.chunks():
            padded = np.zeros((len(data[rows]), self._length))
            padded[:, : data.shape[1]] = np.where(self.pixels[rows] >= 0, data[rows], 0)
            _gather(total, self.pixels[rows], self._convolved(padded, rows), padded, self._mending[rows])

    def add_observed(self, total: Array, sky: Array) -> None:
        """total += Pᵀ N⁻¹ P sky."""
        for rows in self.chunks():
            seen = _observe(sky, self.pixels[rows], self._length)
            _gather(total, self.pixels[rows], self._convolved(seen, rows), seen, self._mending[rows])

    def add_diagonal(self, total: Array) -> None:
        """The samples' own weights, for the preconditioner."""
        present = self.pixels >= 0
        total += np.bincount(self.pixels[present], np.broadcast_to(self._zero_lag, present.shape)[present], len(total))


@kernel
def _observe(sky: Array, pixels: Array, length: int) -> Array:
    seen = np.zeros((len(pixels), length))
    for detector in range(len(pixels)):
        for sample in range(pixels.shape[1]):
            if pixels[detector, sample] >= 0:
                seen[detector, sample] = sky[pixels[detector, sample]]
    return seen


@kernel
def _gather(total: Array, pixels: Array, filtered: Array, plain: Array, mending: Array) -> None:
    for detector in range(len(pixels)):
        for sample in range(pixels.shape[1]):
            if pixels[detector, sample] >= 0:
                mended = filtered[detector, sample] + mending[detector, sample] * plain[detector, sample]
                total[pixels[detector, sample]] += mended


@dataclass(frozen=True)
class Solution:
    """`residual` is |b − A m| / |b|."""

    sky: Array
    iterations: int
    residual: float


def conjugate_gradients(
    apply: Callable[[Array], Array], target: Array, diagonal: Array, tolerance: float, iterations: int
) -> Solution:
    """Solve A m = `target` from m = 0, preconditioned by `diagonal`. An unknown with no diagonal stays 0.

    scipy's solver takes its dot products from BLAS, whose rounding changes with the number of threads.
    """
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    sky, rest, norm = np.zeros(len(target)), target.copy(), np.sqrt((target**2).sum()) or 1.0
    direction, size, done = np.zeros(len(target)), 1.0, 0
    while (residual := float(np.sqrt((rest**2).sum()) / norm)) > tolerance and done < iterations:
        before, size = size, (rest * rest * inverse).sum()
        direction = rest * inverse + size / before * direction
        applied = apply(direction)
        if not (curvature := (direction * applied).sum()) > 0:
            break
        sky += size / curvature * direction
        rest -= size / curvature * applied
        done += 1
    return Solution(sky, done, residual)


def solve(
    weights: Sequence[InverseNoise], data: Sequence[Array], size: int, tolerance: float, iterations: int
) -> Solution:
    """The map of `size` pixels from segments of data, each by detector and sample, whose noise is independent."""
    target, diagonal = np.zeros(size), np.zeros(size)
    for weight, values in zip(weights, data, strict=True):
        weight.add_weighted(target, values)
        weight.add_diagonal(diagonal)

    def apply(sky: Array) -> Array:
        total = np.zeros(size)
        for weight in weights:
            weight.add_observed(total, sky)
        return total

    return conjugate_gradients(apply, target, diagonal, tolerance, iterations)
