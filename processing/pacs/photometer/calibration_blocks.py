"""Level 0.5: the blocks in which the chopper looks at the two calibration sources, and their trend product."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from processing.calibration.pacs_photometer import DDCS, LOW_GAIN, array_of
from processing.common.products import Product, image_hdus, table_hdu
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.pacs.photometer.differences import consecutive_pairs, difference, means
from processing.pacs.photometer.frames import CalibrationBlock, Frames
from processing.pacs.photometer.housekeeping import housekeeping_at
from processing.pacs.photometer.plateaus import average_plateaus

_TREND_UNITS = {"time": "s", "temperature": "K", "deviation": "K", "bias": "V", "frequency": "Hz", "difference": "V"}


@step("photCSExtraction")
def extract_calibration(frames: Frames) -> Frames:
    """Set a copy of the samples on the calibration sources aside."""
    on_sources = frames.status["cal_source"] > 0
    return frames.with_extras(on_sources=frames.select(on_sources)) if on_sources.any() else frames


@step("photCSProcessing")
def process_calibration(frames: Frames, *, sigclip: Annotated[float, Field(ge=0)] = 0.0) -> Frames:
    """δC: the mean of CS1 − CS2 over the n chopper cycles, in volts, with noise √⟨σ₁² + σ₂²⟩ / √n."""
    if (samples := frames.extras.get("on_sources")) is None:
        return frames
    plateaus = average_plateaus(samples, sigclip=sigclip)
    source = plateaus.status["cal_source"]
    cycles = difference(*consecutive_pairs(plateaus, source == 1, source == 2))
    if not len(cycles):
        return frames.with_extras(on_sources=None)
    mean = means(cycles, ["cal_source"])
    trend = _trend(samples, len(cycles))
    trend["median_difference"] = float(np.median(mean.signal[mean.mask == 0])) if (mean.mask == 0).any() else 0.0
    block = CalibrationBlock(mean.signal[0], np.sqrt(mean.variance[0]), (cycles.mask == 0).sum(axis=0), trend)
    return frames.with_extras(on_sources=None, calibration=block)


def _trend(samples: Frames, cycles: int) -> dict[str, Any]:
    """What is not in the housekeeping is NaN."""
    status = samples.status
    times, bolst, clean = status["time"], int(np.median(status["bolst"])), ~status.get("unclean", np.False_)

    def measured(name: str) -> Any:
        values = housekeeping_at(samples, name)
        return np.array([np.nan]) if values is None else values

    trend: dict[str, Any] = {"start_time": times[0], "middle_time": times.mean(), "end_time": times[-1]}
    for source in (1, 2):
        temperature, positions = (
            measured(f"PHOT_CS{source}_TEMP"),
            status["cpr"][(status["cal_source"] == source) & clean],
        )
        trend |= {f"cs{source}_temperature": temperature.mean(), f"cs{source}_deviation": temperature.std()}
        trend[f"cs{source}_cpr"] = positions.mean() if len(positions) else np.nan
    return trend | {
        "mode": "DDCS" if bolst & DDCS else "Direct",
        "gain": "low" if bolst & LOW_GAIN else "high",
        "bias": measured(f"BOL_BIAS_{array_of(samples.band).upper()}").mean(),
        "chop_frequency": cycles / status["seconds"].sum(),
    }


@step("photCSClean")
def remove_calibration(frames: Frames) -> Frames:
    """Leave out the samples on the calibration sources, and the telemetry, which no later step reads."""
    return frames.select(frames.status["cal_source"] == 0).with_extras(on_sources=None, telemetry=None)


@step("photTrendCS", "chain")
def collect_calibrations(blocks: Series[Frames]) -> Result:
    """Keep the calibration blocks for the drift correction, and write the product `trend`."""
    found: list[CalibrationBlock] = [one.extras["calibration"] for one in blocks if "calibration" in one.extras]
    if not found:
        return Result(keep={"calibrations": found})
    columns = {key: ([one.trend[key] for one in found], _TREND_UNITS.get(key.split("_")[-1])) for key in found[0].trend}
    planes = {
        "DCs": (np.array([one.difference for one in found]), "V"),
        "DCsNoise": (np.array([one.noise for one in found]), "V"),
        "DCsCoverage": (np.array([one.coverage for one in found], np.int32), None),
        "DCsMask": (np.array([one.coverage == 0 for one in found], np.uint8), None),
    }
    product = Product("trend", [table_hdu("DCsTable", columns), *image_hdus(planes, {})])
    return Result(products=[product], keep={"calibrations": found})
