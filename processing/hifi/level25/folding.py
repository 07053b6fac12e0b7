"""The two appearances of a frequency-switched line as one."""

import numpy as np

from processing.common.inputs import Array
from processing.common.steps import step
from processing.errors import ProcessingError
from processing.hifi.level1.differences import combined
from processing.hifi.spectra import Mask, Spectra


def _displaced(spectra: Spectra, channels: float) -> Spectra:
    """The stitched spectrum as it is so many channels lower, interpolated. Beyond its reach it is not observed."""
    (grid,), _ = spectra.grid()
    whole, part = divmod(round(channels, 2), 1)

    def at(offset: float) -> dict[str, Array]:
        index = np.searchsorted(grid, grid - int(offset)).clip(max=len(grid) - 1)
        return spectra.channels(index).masked(grid[index] != grid - int(offset), Mask.NOT_OBSERVED).planes

    near = at(whole)
    if part:
        far = at(whole + 1)
        near = {k: near[k] | far[k] if k == "mask" else (1 - part) * near[k] + part * far[k] for k in near}
    return spectra.changed(**near)


@step("doFold")
def fold(spectra: Spectra, *, throw: float | None = None, shift: bool = False) -> Spectra:
    """(T(f) − T(f − throw)) / 2. A line keeps its place and height, between two negative echoes of half its height.

    `throw` is in MHz, by default the observation's. `shift` moves the result by half the throw, to the nearest channel.
    """
    if spectra.flux.shape[1] > 1:
        raise ProcessingError("doStitch must come before doFold")
    if throw is None:
        throw = float(np.median(spectra.rows.get("throw", 0.0) * spectra.rows["doppler"]))
    if not throw:
        raise ProcessingError("the spectra have no LO throw to fold by")
    width, rows = spectra.grid()[1], {**spectra.rows, "integration": 2 * spectra.rows["integration"]}
    folded = combined(spectra, _displaced(spectra, throw / width), 0.5, -0.5, rows)
    return folded.changed(frequency=folded.frequency + shift * round(throw / 2 / width) * width)
