"""What a bolometer adds to the sky: 1/f noise and cosmic rays, in units of its white noise."""

import numpy as np

from herschel_stream.simulator.model import Array
from processing.calibration.pacs_photometer import SAMPLE_SECONDS

GLITCH_RATE = 3e-4  # For each sample of each pixel, nominal.
_STAGES, _RATIO = 4, 6.0


class PinkNoise:
    """Power ∝ 1 + knee / f, down to a thousandth of the knee: white noise through a ladder of poles and zeros."""

    def __init__(self, random: np.random.Generator, pixels: int, knee: float) -> None:
        corners = 2 * np.pi * SAMPLE_SECONDS * 1.5 * knee / _RATIO ** np.arange(_STAGES)
        self._zeros, self._poles = np.exp(-corners).tolist(), np.exp(-corners / np.sqrt(_RATIO)).tolist()
        self._random, self._memory = random, np.zeros((_STAGES, pixels), np.float32)

    def next(self, samples: int) -> Array:
        noise = self._random.standard_normal((samples, self._memory.shape[1]), np.float32)
        for row in noise:
            for memory, zero, pole in zip(self._memory, self._zeros, self._poles, strict=True):
                lifted = (pole - zero) * memory
                memory *= pole
                memory += row
                row += lifted
        return noise


def glitches(random: np.random.Generator, shape: tuple[int, int], rate: float) -> Array:
    """Hits from 6 to 2000 times the noise, mostly faint. One in five is negative, and one in four has a tail."""
    count = random.poisson(rate * shape[0] * shape[1])
    sample, pixel = random.integers(0, shape[0], count), random.integers(0, shape[1], count)
    height = np.minimum(6 / random.uniform(1e-6, 1, count), 2000) * random.choice([1, -1], count, p=[0.8, 0.2])
    hits = np.zeros((shape[0] + 1, shape[1]), np.float32)
    np.add.at(hits, (sample, pixel), height)
    np.add.at(hits, (sample + 1, pixel), height * random.choice([0, 0.4], count, p=[0.75, 0.25]))
    return hits[:-1]
