import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from herschel_stream.simulator import spacecraft
from herschel_stream.simulator.hifi.hrs import mean_products
from herschel_stream.simulator.simulate import plan_observations
from processing.common.flags import NoResult
from processing.common.inputs import Frame, RawBlock
from processing.common.instrument import modes
from processing.common.runner import Runner
from processing.hifi.hrs import correlation, transform
from processing.hifi.hrs.quantisation import efficiency, product_table
from processing.hifi.hrs.subbands import split_subbands
from processing.hifi.level0.frames import read_frames
from processing.hifi.spectra import Mask
from tests.processing.hifi.examples import CAL, OBS, names, overlay, spectra


def correlated(signal, threshold, lags=8):
    """What a three-level correlator counts, through the steps before the quantisation correction."""
    samples = (signal > threshold).astype(np.int8) - (signal < -threshold)
    size = len(samples) - lags
    counts = [(size + (samples[:size] * samples[lag : lag + size]).sum(dtype=int)) // 2 for lag in range(lags)]
    offset = (size + samples[:size].sum(dtype=int)) // 2
    block = spectra(counts, meta={"clock": 512.0}, duration=[[size]], offset=[[offset]])
    return correlation.normalise(correlation.measure_levels(block.changed(mask=np.zeros((1, 1, 1), np.uint16))))


@pytest.mark.parametrize(("rho", "v", "m"), [(0.9, 0.612, 0.0), (-0.7, 1.2, 0.3), (0.6, 0.35, -0.2)])
def test_gaussian_noise_sampled_to_three_levels_gives_back_its_correlation(rho, v, m):
    noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(0).standard_normal(2_000_000))
    raw = correlated(noise + m, v)
    assert (raw.rows["v_sigma"].item(), raw.rows["m_sigma"].item()) == pytest.approx((v, m), abs=0.005)
    assert raw.rows["integration"] == pytest.approx(2.0, rel=1e-4)
    assert abs(raw.flux[0, 0, 1] - rho) > 0.03
    result = correlation.correct_quantisation(raw, CAL)
    assert result.data.flux[0, 0] == pytest.approx(rho ** np.arange(8), abs=0.005)
    assert result.flags == []


def test_the_table_and_the_simulators_series_are_the_bivariate_normal():
    v, m = np.array([0.7]), np.array([0.2])
    correlations, (excess,) = product_table(v, m)
    rho = correlations[160]
    pair = multivariate_normal(cov=[[1, rho], [rho, 1]])
    expected = (
        pair.cdf([-0.5, -0.5]) + pair.cdf([-0.9, -0.9]) - 2 * pair.cdf([np.inf, -0.9], lower_limit=[0.5, -np.inf])
    )
    uncorrelated, product = mean_products(np.array([[0, rho]]), v - m, -v - m)[0]
    assert (product, uncorrelated + excess[160]) == pytest.approx((expected, expected), abs=2e-5)
    assert efficiency(np.array(0.612), np.array(0), np.array(0.5405)) == pytest.approx(0.81, abs=0.001)


def test_without_their_tables_the_corrections_are_not_applied_and_say_so(tmp_path):
    cal = overlay(tmp_path, hifi_hrs=[], hifi_hrs_power=[])
    raw = correlated(np.random.default_rng(0).standard_normal(1000), 0.9)
    for correct, flag in ((correlation.correct_quantisation, "NOQDC"), (correlation.correct_power, "NOPOWCOR")):
        result = correct(raw, cal)
        assert (names(result), result.data.mask.item()) == ([flag], Mask.NOT_CALIBRATED)
        assert np.array_equal(result.data.flux, raw.flux)


def test_the_power_is_corrected_by_the_tables_gain():
    result = correlation.correct_power(spectra([1.0], v_sigma=[[1.05]]), CAL)
    assert result.data.rows["v_sigma"].item() == pytest.approx(1.05 * 1.027)


def spectrum_of(lags, window="none", smooth="none", zeros="multiple"):
    block = spectra(lags).changed(mask=np.zeros((1, 1, 1), np.uint16))
    block = transform.transform(transform.symmetrise(transform.window_lags(block, window=window), zeros=zeros))
    return transform.smooth_channels(block, window=smooth).flux[0, 0]


@pytest.mark.parametrize(("zeros", "channels"), [("multiple", 255), ("power", 256)])
def test_an_exponential_correlation_has_the_spectrum_of_a_first_order_filter(zeros, channels):
    angle = np.pi * np.arange(channels) / channels
    assert spectrum_of(0.5 ** np.arange(255), zeros=zeros) == pytest.approx(0.75 / (1.25 - np.cos(angle)), rel=1e-5)


def test_a_hanning_window_and_hanning_smoothing_are_the_same():
    lags = np.random.default_rng(0).normal(size=255)
    assert spectrum_of(lags, window="hanning")[1:-1] == pytest.approx(
        spectrum_of(lags, smooth="hanning")[1:-1], abs=1e-4
    )


def first_blocks(set_up):
    (obs,) = plan_observations("HifiPointModeDBS", duration=1, options={"hrs": set_up})
    frames = [Frame(n, one.start, one.end, one.fields) for n, one in zip(range(8), obs.frames[1028], strict=False)]
    return obs, RawBlock(3, range(4, 8), frames[4:])


@pytest.mark.parametrize(("set_up", "subbands", "mhz"), [("high", 1, 1 / 16), ("normal", 2, 1 / 8), ("wide", 8, 1 / 2)])
def test_each_set_up_has_its_subbands_and_shows_a_line_at_its_if(set_up, subbands, mhz):
    obs, raw = first_blocks(set_up)
    calls = [call for call in modes()[OBS.mode].recipes[OBS.mode].as_blocks_close("HRS-H") if call.level == "0.5"]
    block = Runner(OBS, CAL).run_block(calls, "HRS-H", read_frames(raw, OBS, "HRS-H"))
    assert block.flux.shape[1] == subbands
    assert np.diff(block.frequency) == pytest.approx(mhz)
    assert np.ptp(block.frequency, axis=-1) == pytest.approx(230)
    excess = (block.flux[1, 0] / block.flux[0, 0] - 1).clip(0.05) - 0.05
    line, seen = obs.truth["lines"][0], spacecraft.seen_over_lsr([obs.start], obs.ra, obs.dec)[0]
    expected = abs(line["frequency_ghz"] * seen - obs.truth["lo_ghz"]) * 1e3
    assert np.average(block.frequency[0, 0], weights=excess) == pytest.approx(expected, abs=0.3)


def test_circuits_are_chained_by_sampler_and_unequal_chains_are_refused():
    block = read_frames(first_blocks("normal")[1], OBS, "HRS-H")
    alternating = block.with_rows(configuration=np.tile(np.uint8([1, 0]), (4, 8)))
    assert np.array_equal(split_subbands(alternating).data.flux[0, 0], block.flux[0, 1::2].ravel())
    with pytest.raises(NoResult, match="no usable set-up"):
        split_subbands(block.with_rows(selection=np.full(4, 0x7FFF, np.uint16)))
