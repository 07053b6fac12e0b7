"""The transforms, apodization and averaging, against closed forms."""

import numpy as np
import pytest
from scipy.signal import peak_widths

from processing.calibration.spire import SpireCalibration
from processing.common.series import Series
from processing.spire.interferograms.creation import grid_step
from processing.spire.masks import SpectrumFlag
from processing.spire.spectra.averaging import average_scans
from processing.spire.spectra.products import line_width
from processing.spire.spectra.transform import Sampling, ScanSpectra

STEP, LENGTH = 25e-4, 2.0
SINC = 1.207 / (2 * LENGTH)


def line_profile(apodization):
    sampling = Sampling(STEP, LENGTH, 200.0, apodization)
    return sampling, sampling.single_sided(np.cos(2 * np.pi * 40 * np.arange(801) * STEP))


def test_the_step_is_25_microns_at_the_nominal_speed_and_rate():
    assert (grid_step(80.0), grid_step(80.002), grid_step(80.0, speed=0.1)) == (25e-4, 25e-4, 50e-4)


@pytest.mark.parametrize(("padded", "spacing"), [(2.0, 0.25), (10.0, 0.05), (50.0, 0.01)])
def test_padding_gives_the_grid_of_table_3_1(padded, spacing):
    sampling = Sampling(STEP, 1.0, padded)
    assert sampling.wavenumber[[0, 1, -1]] == pytest.approx([0, spacing, 200])
    assert len(sampling.single_sided(np.ones(401))) == len(sampling.double_sided(np.ones(801))) == 200 / spacing + 1


@pytest.mark.parametrize(
    ("apodization", "widening"),
    [("none", 1.0), ("hanning", 2 / 1.207), *((f"norton_beer_{n / 10}", n / 10) for n in range(11, 21))],
)
def test_a_line_is_as_wide_as_the_function_says_and_keeps_its_flux(apodization, widening):
    sampling, profile = line_profile(apodization)
    peak, spacing = profile.argmax(), sampling.wavenumber[1]
    measured = peak_widths(profile, [peak], prominence_data=(profile[[peak]], np.array([0]), np.array([80000])))
    assert measured[0][0] * spacing == pytest.approx(widening * SINC, rel=0.02)
    assert line_width(sampling) == pytest.approx(widening * SINC, rel=0.02)
    assert profile.sum() * spacing == pytest.approx(1, rel=1e-3)
    assert sampling.wavenumber[peak] == pytest.approx(40, abs=spacing)


def test_gaussian_apodization_gives_a_gaussian_line():
    sampling, profile = line_profile("gaussian")
    expected = np.exp(-((np.pi * LENGTH * (sampling.wavenumber - 40)) ** 2) / np.log(100))
    assert profile / profile.max() == pytest.approx(expected, abs=0.006)


def test_both_transforms_of_a_gaussian_burst_are_its_gaussian_band():
    sampling, x = Sampling(STEP, 1.0, 2.0), np.arange(-400, 401) * STEP
    band = np.exp(-0.5 * ((sampling.wavenumber - 30) / 3) ** 2)

    def burst(phase):
        return 3 * np.sqrt(2 * np.pi) * np.exp(-2 * (np.pi * 3 * x) ** 2) * np.cos(2 * np.pi * 30 * x + phase)

    assert sampling.single_sided(burst(0)[400:]) == pytest.approx(band, abs=1e-9)
    assert sampling.double_sided(burst(0.4)) == pytest.approx(band * np.exp(0.4j), abs=1e-9)


def noisy_scans(count, blank_scans):
    random, sampling = np.random.default_rng(count), Sampling(STEP, 2.0, 2.0)
    flux = 5 + random.normal(size=(count, 19, 801))
    if blank_scans:
        flux -= random.normal(size=(2, blank_scans, 19, 801)).mean(axis=1)[np.arange(count) % 2]
    scans = {"direction": (-1) ** np.arange(count), "blank_scans": np.full(count, blank_scans)}
    scans |= {"resolution": np.zeros(count, int), "time": np.arange(count)}
    return ScanSpectra("SLW", (), sampling, sampling.wavenumber, flux, "Jy", np.zeros((count, 19), int), scans)


@pytest.mark.parametrize(("count", "blank_scans"), [(8, 0), (8, 2), (2, 0), (2, 2)])
def test_error_of_the_mean_counts_the_scans_and_the_blank_sky(count, blank_scans):
    mean = average_scans(Series.of([noisy_scans(count, blank_scans)]), SpireCalibration()).data
    expected = np.sqrt(1 / count + (1 / (2 * blank_scans) if blank_scans else 0))
    assert mean.flux.mean() == pytest.approx(5, abs=0.03)
    assert (mean.flux.std(), np.sqrt((mean.error**2).mean())) == pytest.approx((expected, expected), rel=0.03)


def test_a_single_scan_says_that_it_has_no_error():
    mean = average_scans(Series.of([noisy_scans(1, 0)]), SpireCalibration()).data
    assert np.isinf(mean.error).all()
    assert (mean.flag == SpectrumFlag.NO_ERROR).all()
