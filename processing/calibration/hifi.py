"""HIFI's calibration, by the names of its quantities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from processing.calibration.sets import Calibration

WBS_SUBBANDS, WBS_PIXELS, WBS_DARK_PIXELS = 4, 2048, 4
WBS_FULL_SCALE = 1023
WBS_SCAN_SECONDS = 0.01
COMB_STEP_MHZ, COMB_LINES = 100.0, 11


def is_up_converted(band: str) -> bool:
    """The IF of the hot-electron bolometers is mirrored into the range of the spectrometers."""
    return band[0] in "67"


class HifiCalibration(Calibration):
    def band(self, band: str) -> dict[str, Any]:
        return self.row("hifi_bands", band=band)

    def forward_efficiency(self, band: str) -> float:
        return float(self.band(band)["forward_efficiency"])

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
            bad[listed["subband"][own] - 1, listed["pixel"][own]] = True
        return bad
