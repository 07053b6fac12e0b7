import numpy as np
import pytest
from numpy.polynomial import polynomial

from processing.common.series import Series
from processing.errors import CalibrationError
from processing.hifi.interpolation import Timeline
from processing.hifi.spectra import Block, Mask
from processing.hifi.wbs.attenuators import calibrate_attenuators
from processing.hifi.wbs.comb import fit_comb, pixel_axis
from processing.hifi.wbs.counts import linearise, mask_bad_pixels, mask_saturation, subtract_dark
from processing.hifi.wbs.from_hrs import best_shift
from processing.hifi.wbs.spurs import find_spurs
from processing.hifi.wbs.zeros import check_zeros
from tests.processing.hifi.examples import CAL, names, overlay, spectra

PIXELS = np.arange(2048)


@pytest.mark.parametrize(("kind", "odd", "even"), [("1_2", 10, 20), ("3_4", 14, 28), ("average", 12, 24)])
def test_odd_and_even_pixels_lose_their_own_dark(kind, odd, even):
    result = subtract_dark(spectra([10, 20, 14, 28, 100, 100]), kind=kind)
    assert result.data.flux[0, 0, 4:].tolist() == [100 - odd, 100 - even]


def test_reported_darks_stand_in_for_empty_pixels_or_on_request():
    block = spectra([10, 0, 14, 28, 100, 100], dark=np.float32([[[11, 21, 14, 28]]]))
    assert subtract_dark(block).data.flux[0, 0, 4:].tolist() == [90, 79]
    assert subtract_dark(block, use_pixel=False).data.flux[0, 0, 4:].tolist() == [89, 79]
    assert names(subtract_dark(block)) == ["WBS_DARK"]


def test_a_pixel_at_1023_is_saturated_and_bad_if_it_always_is():
    mask = mask_saturation(spectra([[1022, 1023, 1023], [1022, 0, 1023]])).data.mask[:, 0]
    assert mask.tolist() == [[0, 2, 3], [0, 0, 3]]


def test_listed_pixels_are_masked_and_a_pixel_off_the_ccd_is_refused(tmp_path):
    block = spectra(np.ones((1, 4, 2048)))
    mask = mask_bad_pixels(block, overlay(tmp_path, hifi_wbs_bad_pixels=["H 2 700", "V 1 9"])).mask[0]
    assert np.argwhere(mask & Mask.BAD_PIXEL).tolist() == [[1, 700]]
    with pytest.raises(CalibrationError, match="subbands 1 to 4"):
        mask_bad_pixels(block, overlay(tmp_path, hifi_wbs_bad_pixels=["H 0 700"]))


def test_full_scale_is_linearised_to_the_sum_of_the_coefficients():
    flux = linearise(spectra(np.full((1, 4, 2048), 1023)), CAL).flux
    assert flux[0, 0, :2] == pytest.approx([1023 * 1.11, 1023 * 1.115])


def test_a_zero_is_judged_by_its_range_its_mean_and_its_change():
    ripple = 3 * (-1.0) ** np.arange(8)
    zeros = [spectra(z + np.zeros(8), time=t, bbtype=Block.COMB) for t, z in enumerate([4, 60, 20, 4 + ripple, 5])]
    result = check_zeros(Series.of([]), zeros)
    assert result.keep["zeros"].times.tolist() == [0, 4]
    assert names(result) == ["WBS_BAD_ZERO"] * 3


@pytest.mark.parametrize(("missing", "spike"), [([], 0), ([4], 0), ([0, 7], 1), ([], 1)])
def test_the_comb_gives_a_bent_scale_to_10_khz_despite_spikes_and_missed_lines(missing, spike):
    design, lines = CAL.wbs_scale("H")[0], CAL.comb_frequencies("H")[0]
    true = design + polynomial.polyval(pixel_axis(PIXELS), [-17, 1, 0.8, 0.3])
    flux = 400 * np.exp(-4 * np.log(2) * ((true - np.delete(lines, missing)[:, None]) / 1.1) ** 2).sum(axis=0)
    flux += np.random.default_rng(0).normal(0, 0.5, 2048) + 300 * spike * (PIXELS == 777)
    fit = fit_comb(flux, PIXELS >= 4, design, lines, 3)
    assert np.abs(polynomial.polyval(pixel_axis(PIXELS), fit.coefficients) - true).max() < 0.01
    assert (fit.missed, fit.spikes, fit.resolution) == (len(missing), spike, pytest.approx(1.1, rel=0.01))


def test_noise_is_no_comb():
    noise = np.random.default_rng(0).normal(0, 3, 2048)
    assert fit_comb(noise, PIXELS >= 4, CAL.wbs_scale("H")[0], CAL.comb_frequencies("H")[0], 3).coefficients is None


def test_a_line_that_the_hrs_sees_too_gives_the_offset_of_the_scale():
    wide, narrow = np.arange(4000, 5000, 0.55), np.arange(4400, 4630, 0.25)
    match = best_shift(wide, np.exp(-(((wide + 2.3 - 4500) / 6) ** 2)), narrow, np.exp(-(((narrow - 4500) / 6) ** 2)))
    assert match == (pytest.approx(4500, abs=5), pytest.approx(2.3, abs=0.02), pytest.approx(1, abs=1e-3))


def test_attenuator_settings_are_the_last_four_and_three_bits():
    settings = {"attenuation": np.uint8([0xF1, 0x03]), "band_attenuation": np.uint8([[0x08], [0xF9]])}
    block = spectra([[8.0] * 4, [4.0] * 4], bbtype=Block.ATTENUATORS, **settings)
    (product,) = calibrate_attenuators(Series.of([block]), [Block.ATTENUATORS]).products
    assert product.hdus[0].data["coefficient"] == pytest.approx(2 / 3)
    assert product.hdus[0].data["step"] == pytest.approx(3.0103 / 3, rel=1e-4)


def test_spurs_of_either_sign_and_saturated_stretches_are_found():
    flux = 300 + np.random.default_rng(0).normal(0, 0.5, 2048)
    assert find_spurs(flux, PIXELS * 0, 1023, 10, 15) == []
    for centre, height in ((500.3, 200), (900, -100)):
        flux += height * np.exp(-4 * np.log(2) * ((PIXELS - centre) / 12) ** 2)
    flux[1500:1520] = 1100
    wide, first, second = find_spurs(flux, PIXELS * 0, 1023, 10, 15)
    assert (wide.centre, wide.reach) == (1509.5, pytest.approx(1.25 * 20, abs=3))
    assert (first.centre, first.amplitude, first.width) == pytest.approx((500.3, 200, 12), rel=0.02)
    assert (second.centre, second.amplitude) == pytest.approx((900, -100), rel=0.02)


@pytest.mark.parametrize(
    ("scheme", "expected"), [("linear", 18.25), ("previous", 16), ("next", 25), ("nearest", 16), ("spline", 4.25**2)]
)
def test_each_interpolation_of_a_parabola_and_the_ends_hold(scheme, expected):
    times = np.arange(10.0)
    values, _ = Timeline(times, times[:, None] ** 2, np.zeros((10, 1), np.uint16)).at(np.array([-3, 4.25, 12]), scheme)
    assert values[:, 0] == pytest.approx([0, expected, 81], abs=0.005)


def test_a_masked_calibration_gives_way_to_its_neighbour():
    timeline = Timeline(np.array([0.0, 2.0]), np.array([[1.0] * 3, [3.0] * 3]), np.uint16([[0, 1, 1], [0, 0, 2]]))
    values, mask = timeline.at(np.array([1.0]))
    assert (values[0].tolist(), mask.tolist()) == ([2, pytest.approx(3), 2], [0, 0, 3])
