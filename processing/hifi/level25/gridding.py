"""Convolve spectra onto a regular grid of pixels, a few at a time."""

import numpy as np

from processing.common.inputs import Array
from processing.compiled import kernel
from processing.hifi.spectra import Mask

_NOT_OBSERVED = int(Mask.NOT_OBSERVED)
_TILE = 64  # Channels that are turned from spectra into planes at once, to stay in the cache.


@kernel
def _spread(
    x: Array, y: Array, flux: Array, error: Array, mask: Array, sigma: float, reach: float,
    sums: Array, weights: Array, lost: Array, bits: Array,
) -> None:  # fmt: skip
    """`weights` is each pixel's for a clean channel, and `lost` what masked channels lack of it."""
    rows, columns, channels = lost.shape
    value, variance = np.empty(channels, np.float32), np.empty(channels, np.float32)
    for n in range(len(x)):
        flagged = 0
        for c in range(channels):
            value[c], variance[c] = flux[n, c], error[n, c] * error[n, c]
            flagged |= mask[n, c]
        masked = np.flatnonzero(mask[n, : channels if flagged else 0])
        value[masked], variance[masked] = 0, 0
        for j in range(max(int(np.ceil(y[n] - reach)), 0), min(int(np.floor(y[n] + reach)) + 1, rows)):
            for i in range(max(int(np.ceil(x[n] - reach)), 0), min(int(np.floor(x[n] + reach)) + 1, columns)):
                weight = np.float32(np.exp(-((i - x[n]) ** 2 + (j - y[n]) ** 2) / (2 * sigma**2)))
                signal, noise, square = sums[j, i, 0], sums[j, i, 1], weight * weight
                for c in range(channels):
                    signal[c] += weight * value[c]
                for c in range(channels):
                    noise[c] += square * variance[c]
                weights[j, i] += weight
                for bad in masked:
                    lost[j, i, bad] += weight
                    bits[j, i, bad] |= mask[n, bad]


@kernel
def _divide(
    sums: Array, weights: Array, lost: Array, bits: Array, planes: Array, image: Array, error: Array, flag: Array
) -> None:
    """From sums by pixel and channel to the cube's `planes`."""
    for first in range(0, len(planes), _TILE):
        for pixel in range(len(weights)):
            for c in range(first, min(first + _TILE, len(planes))):
                weight = weights[pixel] - lost[pixel, c] if bits[pixel, c] else weights[pixel]
                if weight > 0:
                    scale = np.float32(1) / np.float32(weight)
                    image[planes[c], pixel] = sums[pixel, 0, c] * scale
                    error[planes[c], pixel] = np.sqrt(sums[pixel, 1, c]) * scale
                else:
                    image[planes[c], pixel] = error[planes[c], pixel] = np.nan
                    flag[planes[c], pixel] = bits[pixel, c] if bits[pixel, c] else _NOT_OBSERVED


class Gridder:
    """F = Σ G F_n / Σ G, with G = exp(−d² / 2σ²) for the spectra within `reach` in both x and y.

    Lengths are in pixels. A masked channel has no weight. Where nothing is left, the cube is NaN and keeps the bits.
    """

    def __init__(self, shape: tuple[int, int], channels: int, sigma: float, reach: float) -> None:
        self._kernel, self._weights = (float(sigma), float(reach)), np.zeros(shape)
        self._sums = np.zeros((*shape, 2, channels), np.float32)
        # These two take memory only where a channel is masked.
        self._lost, self._bits = np.zeros((*shape, channels)), np.zeros((*shape, channels), np.uint8)

    def add(self, x: Array, y: Array, flux: Array, error: Array, mask: Array) -> None:
        """The planes are by spectrum and channel."""
        x, y = (np.ascontiguousarray(axis, float) for axis in (x, y))
        flux, error = (np.ascontiguousarray(plane, np.float32) for plane in (flux, error))
        mask = np.ascontiguousarray(mask, np.uint16)
        _spread(x, y, flux, error, mask, *self._kernel, self._sums, self._weights, self._lost, self._bits)

    def cube(self, planes: Array) -> tuple[Array, Array, Array]:
        """The image, its error and its flags by plane, y and x. `planes` is the ascending place of each channel."""
        pixels, depth = self._weights.size, int(planes[-1]) + 1
        image, error = (np.empty((depth, pixels), np.float32) for _ in range(2))
        flag, gaps = np.zeros((depth, pixels), np.uint8), np.setdiff1d(np.arange(depth), planes)
        image[gaps], error[gaps], flag[gaps] = np.nan, np.nan, _NOT_OBSERVED
        sums, lost, bits = (a.reshape(pixels, *a.shape[2:]) for a in (self._sums, self._lost, self._bits))
        _divide(sums, self._weights.ravel(), lost, bits, planes, image, error, flag)
        shape = depth, *self._weights.shape
        return image.reshape(shape), error.reshape(shape), flag.reshape(shape)
