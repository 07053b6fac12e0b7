"""The wide band spectrometer: from temperature to accumulated CCD counts. All numbers are nominal."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import convolve1d

from herschel_stream.simulator.hifi.receiver import HOT_LOAD, RECEIVER_TEMPERATURE, Receiver
from herschel_stream.simulator.hifi.schedule import Integration, Schedule
from herschel_stream.simulator.model import Array, Request, SimulatedFrame
from processing.calibration.hifi import WBS_DARK_PIXELS, WBS_FULL_SCALE, WBS_PIXELS, WBS_SCAN_SECONDS, is_up_converted

FAULTS = {
    "saturated-pixels": "three WBS pixels are stuck at the top of their range",
    "bad-zero": "light leaks into the first zero",
    "comb-spike": "the combs have a spike",
    "comb-missing-line": "the combs lack a line",
    "no-comb": "the comb generator is off",
    "frequency-drift": "the WBS's scale drifts by 20 kHz a second",
    "chopper-pattern": "the chopper's status is wrong in one block",
}
_HOT_COUNTS, _COMB_COUNTS = 600.0, 500.0
_READ_NOISE = 0.05  # Counts in one scan.


class Wbs:
    def __init__(self, request: Request, receiver: Receiver, polarisation: str) -> None:
        self._request, self._receiver, cal = request, receiver, receiver.cal
        self._random = random = request.random(2, ord(polarisation))
        self._table, self._comb = cal.wbs(polarisation), cal.comb_frequencies(polarisation)
        self._linearity, x = cal.wbs_linearity(polarisation), np.linspace(-1, 1, WBS_PIXELS)
        bends = random.uniform(-1, 1, (4, 4, 1)) * np.array([2.0, 0.5, 0.8, 0.3])[:, None, None]
        self._scale = cal.wbs_scale(polarisation) + sum(bend * x**power for power, bend in enumerate(bends))
        self._response = (1 - 0.35 * x**4) * random.normal(1, 0.01, self._scale.shape)
        self._dark = np.tile(random.uniform(18, 26, (4, 2)), WBS_PIXELS // 2)
        self._zero = 4 + np.sin(x * 9 + random.uniform(0, 6, (4, 1)))
        # Noise through this kernel is correlated over the fluctuation bandwidth.
        sigma = self._table["fluctuation_bandwidth"][0] / np.sqrt(4 * np.pi) / self._table["step"][0]
        kernel = np.exp(-0.5 * (np.arange(-5, 6) / sigma) ** 2)
        self._kernel = kernel / np.sqrt((kernel**2).sum())

    def frames(self, schedule: Schedule) -> Iterator[SimulatedFrame]:
        for one in schedule.integrations:
            scans, chopper = round((one.end - one.start) / WBS_SCAN_SECONDS), one.chopper
            if "chopper-pattern" in self._request.faults and one.block == 2:
                chopper = "LEFT"
            fields: dict[str, ArrayLike] = {
                "bbtype": np.uint16(one.bbtype),
                "buffer": np.uint8(one.buffer),
                "chopper": np.float32(self._receiver.cal.chopper(chopper)["voltage"]),
                "lo": np.float64(self._receiver.lo),
                "scans": np.uint16(scans),
                "counts": self._read_out(self._light(one), scans),
            }
            yield SimulatedFrame(one.block, one.block_frames, one.start, one.end, fields)

    def _light(self, one: Integration) -> Array:
        """In the counts of one scan that a linear CCD would give."""
        faults, receiver, resolution = self._request.faults, self._receiver, self._table["resolution"][0]
        mhz = self._scale + (2e-2 if "frequency-drift" in faults else 2e-6) * (one.time - self._request.start)
        if one.view == "ZERO":
            return np.asarray(self._zero + (30 if "bad-zero" in faults and one.block == 0 else 0))
        if one.view == "COMB":
            lines = np.delete(self._comb, 4, axis=1) if "comb-missing-line" in faults else self._comb
            comb = np.exp(-4 * np.log(2) * ((mhz[:, None] - lines[..., None]) / resolution) ** 2).sum(axis=1)
            comb[:, 700] += "comb-spike" in faults
            return np.asarray(self._zero + _COMB_COUNTS * comb * ("no-comb" not in faults))
        if_ghz = (self._table["up_conversion"][0] - mhz if is_up_converted(receiver.band) else mhz) / 1e3
        kelvin = receiver.temperature(one, if_ghz, resolution / 1e3)
        noise = convolve1d(self._random.standard_normal(mhz.shape), self._kernel)
        kelvin = kelvin * (1 + noise / np.sqrt(self._table["fluctuation_bandwidth"][0] * 1e6 * (one.end - one.start)))
        gain = _HOT_COUNTS / (RECEIVER_TEMPERATURE[receiver.band[0]] + HOT_LOAD) * self._response
        return np.asarray(self._zero + kelvin * gain * receiver.gain(if_ghz, one.time))

    def _read_out(self, light: Array, scans: int) -> Array:
        c0, c1, c2, c3 = self._linearity
        f = wanted = light / WBS_FULL_SCALE
        for _ in range(4):  # Newton's method finds the reading that the calibration's cubic takes to this light.
            f = f - (c0 + f * (c1 + f * (c2 + f * c3)) - wanted) / (c1 + f * (2 * c2 + 3 * f * c3))
        f[:, :WBS_DARK_PIXELS] = 0
        counts = f * WBS_FULL_SCALE + self._dark + self._random.normal(0, _READ_NOISE / np.sqrt(scans), f.shape)
        if "saturated-pixels" in self._request.faults:
            counts[1, 300:303] = WBS_FULL_SCALE
        return np.asarray(np.round(counts.clip(0, WBS_FULL_SCALE) * scans), np.uint32)
