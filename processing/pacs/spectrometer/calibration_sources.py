"""Level 1: the response and the dark signal of each pixel, from the two calibration sources."""

from dataclasses import dataclass

import numpy as np

from processing.calibration.pacs_spectrometer import DETECTORS, SpectrometerCalibration
from processing.common.flags import FlagType
from processing.common.inputs import Array
from processing.common.packing import stored
from processing.common.products import Product, image_hdus, table_hdu
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.plateaus import mean_by_step
from processing.pacs.status import Status

CALIBRATION_MISSING = FlagType(
    "PACS_SPEC_CALIBRATION_MISSING",
    "warning",
    "A calibration block is missing. With none at all, the flux scale rests on the nominal response.",
    "Replay its packets. Without any block, take fluxes as uncertain by 20%, and errors as too small.",
)
DEAD_PIXELS = FlagType(
    "PACS_SPEC_DEAD_PIXELS",
    "warning",
    "Pixels that are not listed as bad hardly respond to the calibration sources. They are masked BADPIXELS.",
    "Add them to the table pacs_spec_bad_pixels.",
)
_DEAD_RESPONSE = 0.2  # Nominal: of the response in the calibration.


@stored("PacsSpectrometerSources")
@dataclass(frozen=True)
class SourceMeasurements:
    """By calibration block, row and module: the response in V/s for each Jy at the key wavelength, and the dark
    in V/s. An error is infinite where a pixel was not measured. `dead` is by row and module."""

    time: Array
    response: Array
    response_error: Array
    dark: Array
    dark_error: Array
    dead: Array

    def dark_at(self, time: float, nominal: Array) -> Array:
        """Linear between the blocks on both sides, or from the one that measured the pixel, or else nominal."""
        if not len(self.time):
            return nominal
        share = np.array([np.interp(time, self.time, column) for column in np.eye(len(self.time))])
        weight = (share[:, None, None] + 1e-9) * np.isfinite(self.dark_error)
        total = weight.sum(axis=0)
        return np.where(total > 0, (weight * self.dark).sum(axis=0) / np.maximum(total, 1e-30), nominal)


def measure_block(frames: Frames, cal: SpectrometerCalibration) -> list[Array]:
    """The response (s₂ − s₁) / (F₂ − F₁) and the dark (s₁ F₂ − s₂ F₁) / (F₂ − F₁), each followed by its error.

    F is the flux of a source times the relative spectral response. Both are means over the grating's steps.
    """
    one, two = mean_by_step(frames, 1), mean_by_step(frames, 2)
    f1, f2 = (one.by_sample(cal.source_flux(n, frames.wave) * cal.rsrf(frames.band, frames.wave)) for n in (1, 2))
    used = one.valid & two.valid
    count, results = used.sum(axis=-1), []
    for w1, w2 in ((-1 / (f2 - f1), 1 / (f2 - f1)), (f2 / (f2 - f1), -f1 / (f2 - f1))):
        value, variance = w1 * one.signal + w2 * two.signal, w1**2 * one.variance + w2**2 * two.variance
        mean, error = (value * used).sum(axis=-1), np.sqrt((variance * used).sum(axis=-1))
        results += [mean / np.maximum(count, 1), np.where(count > 0, error / np.maximum(count, 1), np.inf)]
    return results


@step("specDiffCs", scope="chain")
def measure_sources(blocks: Series[Frames], slices: Status, cal: SpectrometerCalibration) -> Result:
    """Keep `sources`, the response and the dark from each calibration block, and publish them as `response`."""
    times, measured, band = [], [], ""
    for frames in blocks.pick(np.flatnonzero(slices["calibration"]).tolist()):
        if np.isfinite((result := measure_block(frames, cal))[1][DETECTORS]).any():
            times.append(float(frames.status["time"][frames.settled].mean()))
            measured.append(result)
            band = frames.band
    shape = cal.pixel_angles().shape
    response, response_error, dark, dark_error = np.reshape(measured, (-1, 4, *shape)).swapaxes(0, 1)
    first, last = slices["start"][slices["on"]].min(), slices["end"][slices["on"]].max()
    sides = {"before": any(time < first for time in times), "after": any(time > last for time in times)}
    lacking = " or ".join(side for side, found in sides.items() if not found)
    flags = [CALIBRATION_MISSING(f"no calibration block came {lacking} the target")] if lacking else []
    dead = np.zeros(shape, bool)
    sources = SourceMeasurements(np.array(times), response, response_error, dark, dark_error, dead)
    if not times:
        return Result(flags=flags, keep={"sources": sources})
    relative, known = response / cal.nominal_response(band), np.isfinite(response_error)
    dead[DETECTORS] = (known & (relative < _DEAD_RESPONSE)).any(axis=0)[DETECTORS]
    if dead.any():
        row, module = np.argwhere(dead)[0]
        flags.append(DEAD_PIXELS(f"{dead.sum()} pixels do not respond, the first in row {row} of module {module}"))
    measures = {"response_ratio": float(np.median(relative[:, DETECTORS][known[:, DETECTORS]]))}
    return Result(None, flags, [_product(sources, band)], measures, {"sources": sources})


def _product(sources: SourceMeasurements, band: str) -> Product:
    planes = {
        "response": (sources.response, "V s-1 Jy-1"),
        "response_error": (sources.response_error, "V s-1 Jy-1"),
        "dark": (sources.dark, "V s-1"),
        "dark_error": (sources.dark_error, "V s-1"),
    }
    hdus = [*image_hdus(planes, {}), table_hdu("TIMES", {"time": (sources.time, "s")})]
    return Product("response", hdus, cards={"BAND": band})
