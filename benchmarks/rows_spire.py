"""Wavelet deglitching, whole, against the bare transform."""

import numpy as np
import pywt

from benchmarks.harness import Row, race
from processing.common.wtmml import WtmmlSettings, deglitch


def wtmml_deglitching() -> list[Row]:
    random, scales = np.random.default_rng(0), WtmmlSettings().scales
    signal = random.normal(size=(256, 4000)).astype(np.float32)
    signal[:, 250::500] += random.uniform(15, 200, (256, 8)).astype(np.float32)
    (ours, found), (peer, (coefficients, _)) = race(lambda: deglitch(signal), lambda: pywt.cwt(signal, scales, "mexh"))
    bright = signal[found.timeline, found.sample] > 100
    near = found.timeline[bright, None], found.sample[bright, None] + np.arange(-2, 3)
    moduli = np.abs(coefficients[:, near[0], near[1]]).max(axis=2) / np.sqrt(scales)[:, None]
    difference = float(np.abs(np.polyfit(np.log(scales), np.log(moduli), 1)[0] - found.holder[bright]).max())
    share = float(found.mask[:, 250::500].mean())
    row = Row(
        "WTMML deglitching, whole",
        "a bare pywt.cwt at the same scales",
        ours,
        peer,
        3.0,
        difference < 0.1 and share > 0.99,
        "99% of the glitches are found, and the bright ones' Hölder exponents are those of pywt's maxima to 0.1",
        {"samples": signal.size, "scales": len(scales), "found": share, "holder_difference": difference},
    )
    return [row]


ROWS = [wtmml_deglitching]
