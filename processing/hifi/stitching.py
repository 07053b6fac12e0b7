"""Level 2.5: the subbands as one spectrum."""

import numpy as np

from processing.common.steps import step
from processing.hifi.spectra import Mask, Spectra


@step("doStitch")
def stitch(spectra: Spectra) -> Spectra:
    """Join subbands that share a grid, cutting where they overlap at the middle.

    Where the nearer subband is masked, the other is used. A gap between subbands is masked.
    """
    frequency, length = spectra.frequency, spectra.flux.shape[-1]
    width, low = frequency[0, 0, 1] - frequency[0, 0, 0], frequency[:, :, 0].min(axis=1)
    starts = np.round((frequency[:, :, 0] - low[:, None]) / width).astype(int)
    shape = len(spectra), 1, int(starts.max()) + length
    planes = {name: np.zeros(shape, plane.dtype) for name, plane in spectra.planes.items()}
    planes["mask"][:], best = Mask.NOT_OBSERVED, np.full(shape, -1)
    depth = np.minimum(np.arange(length), np.arange(length)[::-1])
    for (row, subband), start in np.ndenumerate(starts):
        rank, span = (depth + length * (spectra.mask[row, subband] == 0), (row, 0, slice(start, start + length)))
        better = rank > best[span]
        best[span][better] = rank[better]
        for name, plane in spectra.planes.items():
            planes[name][span][better] = plane[row, subband][better]
    planes["frequency"] = low[:, None, None] + np.arange(shape[-1]) * width
    return spectra.changed(**planes)
