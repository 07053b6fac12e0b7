"""HIFI's calibration, by the names of its quantities."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from processing.calibration.sets import Calibration
from processing.errors import CalibrationError

WBS_SUBBANDS, WBS_PIXELS, WBS_DARK_PIXELS = 4, 2048, 4
WBS_FULL_SCALE = 1023
WBS_SCAN_SECONDS = 0.01
COMB_STEP_MHZ, COMB_LINES = 100.0, 11
HRS_CIRCUITS, HRS_CIRCUIT_LAGS, HRS_SAMPLERS = 16, 255, 8
HRS_SAMPLES_PER_COUNT = 512
HRS_THRESHOLD_VOLTS = 0.160
TELESCOPE_DIAMETER = 3.28  # Metres, effective.


def is_up_converted(band: str) -> bool:
    """The IF of the hot-electron bolometers is mirrored into the range of the spectrometers."""
    return band[0] in "67"


class HifiCalibration(Calibration):
    @cached_property
    def _looked_up(self) -> dict[object, dict[str, Any]]:
        return {}

    def rows(self, name: str, **keys: object) -> dict[str, Any]:
        """Steps ask for the same rows in every block, so they are kept. Do not change them."""
        if (key := (name, *keys.items())) not in self._looked_up:
            self._looked_up[key] = super().rows(name, **keys)
        return self._looked_up[key]

    def curve(self, name: str, x: str, y: str, **keys: object) -> tuple[NDArray[Any], NDArray[Any]]:
        """Two columns in ascending order of the first, ready to interpolate."""
        rows = self.rows(name, **keys)
        order = np.argsort(rows[x], kind="stable")
        return rows[x][order], rows[y][order]

    def band(self, band: str) -> dict[str, Any]:
        return self.row("hifi_bands", band=band)

    def forward_efficiency(self, band: str) -> float:
        return float(self.band(band)["forward_efficiency"])

    def usb_gain(self, band: str, polarisation: str, lo_ghz: ArrayLike, if_mhz: ArrayLike) -> NDArray[Any]:
        """A level that goes with the LO, times a shape that goes with the IF. The lower sideband has the rest of 1."""
        keys = {"mixer": int(band[0]), "polarisation": polarisation}
        levels = self.curve("hifi_sideband_lo", "lo", "usb_gain", **keys)
        shapes = self.curve("hifi_sideband_if", "frequency", "shape", **keys)
        if not (levels[1].min() > 0 and shapes[1].min() > 0 and levels[1].max() * shapes[1].max() < 1):
            raise CalibrationError("hifi_sideband_lo times hifi_sideband_if must lie between 0 and 1")
        level = np.interp(np.asarray(lo_ghz, float), *levels)
        flat = np.ptp(shapes[1]) == 0
        return np.asarray(level * (shapes[1][0] if flat else np.interp(np.asarray(if_mhz, float), *shapes)))

    def beam(self, band: str, polarisation: str) -> dict[str, Any]:
        """A mixer's efficiencies."""
        return self.row("hifi_beams", mixer=int(band[0]), polarisation=polarisation)

    def hpbw(self, polarisation: str, lo_ghz: float) -> float:
        """In arcseconds, interpolated between the spot frequencies."""
        return float(np.interp(lo_ghz, *self.curve("hifi_beams", "frequency", "hpbw", polarisation=polarisation)))

    def off_smoothing(self, lo_ghz: float, column: str) -> float:
        """In MHz, from the range that holds the LO, or else the nearest."""
        table = self.rows("hifi_off_smoothing")
        return float(table[column][np.maximum(table["lo_min"] - lo_ghz, lo_ghz - table["lo_max"]).clip(0).argmin()])

    def heb_wave(self, band: str, polarisation: str, if_mhz: NDArray[Any]) -> NDArray[Any]:
        """The electrical standing wave, in K for each µA of mixer current."""
        waves = self.rows("hifi_heb", mixer=int(band[0]), polarisation=polarisation)
        terms = zip(waves["amplitude"], waves["period"], waves["phase"], strict=True)
        return np.asarray(sum(height * np.cos(2 * np.pi * if_mhz / period + phase) for height, period, phase in terms))

    def spurs(self, band: str, lo_ghz: float) -> list[tuple[float, float]]:
        """The ranges of the mixer's IF, in MHz, that are listed for a tuning."""
        listed = (row for row in self.table("hifi_spurs") if row["band"] == band)
        return [(row["if_min"], row["if_max"]) for row in listed if row["lo_min"] <= lo_ghz <= row["lo_max"]]

    def up_conversion(self, polarisation: str) -> float:
        """In MHz."""
        return float(self.rows("hifi_wbs", polarisation=polarisation)["up_conversion"][0])

    def hrs(self, polarisation: str) -> dict[str, Any]:
        return self.row("hifi_hrs", polarisation=polarisation)

    def hrs_power(self, polarisation: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """Measured thresholds over sigma, and the factors that correct them."""
        return self.curve("hifi_hrs_power", "v_sigma", "gain", polarisation=polarisation)

    def aperture(self, band: str, polarisation: str) -> tuple[float, float]:
        """Arcseconds from the boresight along y and z."""
        row = self.row("hifi_apertures", mixer=int(band[0]), polarisation=polarisation)
        return row["y"], row["z"]

    def chopper(self, position: str) -> dict[str, Any]:
        return self.row("hifi_chopper", position=position)

    def chopper_positions(self, voltages: NDArray[Any]) -> NDArray[Any]:
        """The name of each position, or "" where a voltage fits none."""
        table = self.rows("hifi_chopper")
        fits = np.abs(voltages[:, None] - table["voltage"]) <= table["tolerance"]
        return np.where(fits.any(axis=1), table["position"][fits.argmax(axis=1)], "")

    def wbs(self, polarisation: str) -> dict[str, Any]:
        """Each column by subband."""
        rows = [self.row("hifi_wbs", polarisation=polarisation, subband=n + 1) for n in range(WBS_SUBBANDS)]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def wbs_scale(self, polarisation: str) -> NDArray[Any]:
        """The design frequency of each pixel in MHz, by subband. The combs give the real one."""
        wbs = self.wbs(polarisation)
        return np.asarray(wbs["centre"][:, None] + wbs["step"][:, None] * (np.arange(WBS_PIXELS) - WBS_PIXELS // 2))

    def comb_frequencies(self, polarisation: str) -> NDArray[Any]:
        """In MHz, by subband."""
        middle = np.round(self.wbs(polarisation)["centre"] / COMB_STEP_MHZ)[:, None]
        return np.asarray((middle + np.arange(COMB_LINES) - COMB_LINES // 2) * COMB_STEP_MHZ)

    def wbs_linearity(self, polarisation: str) -> NDArray[Any]:
        """The coefficients by power, subband and pixel."""
        rows = [
            [self.row("hifi_wbs_linearity", polarisation=polarisation, subband=n + 1, parity=k) for k in (0, 1)]
            for n in range(WBS_SUBBANDS)
        ]
        pairs = np.array([[[row[f"c{power}"] for row in two] for two in rows] for power in range(4)])
        return np.tile(pairs, WBS_PIXELS // 2)

    def wbs_bad_pixels(self, polarisation: str) -> NDArray[Any]:
        listed = self.rows("hifi_wbs_bad_pixels") if len(self.table("hifi_wbs_bad_pixels")) else None
        bad = np.zeros((WBS_SUBBANDS, WBS_PIXELS), bool)
        if listed:
            own = listed["polarisation"] == polarisation
            subband, pixel = listed["subband"][own] - 1, listed["pixel"][own]
            if ((subband < 0) | (subband >= WBS_SUBBANDS) | (pixel < 0) | (pixel >= WBS_PIXELS)).any():
                raise CalibrationError("hifi_wbs_bad_pixels must list subbands 1 to 4 and pixels 0 to 2047")
            bad[subband.astype(int), pixel.astype(int)] = True
        return bad
