"""A provisional spectrum from the detectors alone, as if the mirror kept its nominal speed, and the mirror's gauges."""

from typing import Any

import numpy as np
import scipy
from scipy import fft

from processing.calibration.spire import GHZ_PER_WAVENUMBER, MIRROR_SPEED, OPD_PER_MPD, SpireCalibration
from processing.common.inputs import Observation
from processing.common.instrument import Preview, QuickLook
from processing.spire.masks import Mask, has
from processing.spire.mirror.timeline import MirrorTimeline
from processing.spire.timelines.timeline import Timeline

_SEGMENT = 1024  # Samples, which resolve 0.4 cm⁻¹. The jitter of the speed blurs anything finer.


def add_block(state: Any, block: Timeline | MirrorTimeline, cal: SpireCalibration, obs: Observation) -> QuickLook:
    """The state of an array is its central detector's summed power spectrum, and the number of blocks in it."""
    if isinstance(block, MirrorTimeline):
        return QuickLook(None, None, _mirror_measures(block))
    power, blocks = state or (0.0, 0)
    volts = block.signal[cal.central(block.array), block.own].astype(np.float64)
    padded = np.pad(volts - volts.mean(), _SEGMENT // 2)
    power = power + scipy.signal.welch(padded, block.rate, nperseg=_SEGMENT, noverlap=3 * _SEGMENT // 4)[1]
    wavenumber, optics = fft.rfftfreq(_SEGMENT, 1 / block.rate) / (OPD_PER_MPD * MIRROR_SPEED), cal.array(block.array)
    band = (wavenumber >= optics["low"]) & (wavenumber <= optics["high"])
    amplitude = 1e6 * np.sqrt(power[band] / (blocks + 1))
    label = "Source, telescope and SCAL (µV/√Hz)"
    preview = Preview(amplitude, label, wavenumber[band] * GHZ_PER_WAVENUMBER, "Frequency (GHz)")
    shares = {"glitch_ratio": Mask.GLITCH, "clipped_ratio": Mask.CLIPPED}
    measures = {name: float(has(block.mask[:, block.own], bit).mean()) for name, bit in shares.items()}
    return QuickLook((power, blocks + 1), preview, measures)


def _mirror_measures(block: MirrorTimeline) -> dict[str, float]:
    """Over the samples in which the mirror is near its nominal speed."""
    speed = np.abs(np.diff(block.position) / np.diff(block.time))
    if not len(speed := speed[np.abs(speed / MIRROR_SPEED - 1) < 0.2]):
        return {}
    typical = float(np.median(speed))
    jitter = float(np.median(np.abs(speed / typical - 1)) / 0.6745)
    return {"mirror_speed_meters_per_second": typical / 100, "mirror_jitter_ratio": jitter}
