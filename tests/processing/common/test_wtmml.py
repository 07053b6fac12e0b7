import numpy as np
import pytest
import pywt

from processing.common.wtmml import WtmmlSettings, deglitch, maxima_lines, transform
from processing.errors import ParameterError, ProcessingError


def noise(rows=100, samples=1000):
    return np.random.default_rng(0).normal(size=(rows, samples))


def reference(signal, scale):
    """`pywt.cwt` is centred between samples. With each sample given twice, that is the middle of one of ours."""
    return pywt.cwt(np.repeat(signal, 2), [2 * scale], "mexh", precision=16)[0][0, 1::2] / np.sqrt(2 * scale)


@pytest.mark.parametrize("scale", [1.0, 2.0, 8.0])
def test_transform_is_that_of_pywavelets(scale):
    signal = noise()[0]
    assert transform(signal, scale)[64:-64] == pytest.approx(reference(signal, scale)[64:-64], abs=2e-3)


def test_maxima_lines_follow_the_maxima_of_the_whole_transform():
    signal, scales = noise(1), np.array([1.0, 2.0, 4.0, 8.0])
    signal[0, 500:503] -= [90, 80, 60]
    expected = [np.abs(reference(signal[0], scale))[490:510].max() for scale in scales]
    assert maxima_lines(signal, np.array([0]), np.array([501]), scales)[0] == pytest.approx(expected, rel=2e-3)


def test_the_default_scales_are_two_octaves_of_five_voices():
    assert WtmmlSettings().scales[[0, 5, -1]] == pytest.approx([2, 4, 8])
    assert len(WtmmlSettings().scales) == 11


@pytest.mark.parametrize("height", [1000.0, -1000.0])
def test_a_dirac_pulse_has_exponent_minus_one_and_only_its_sample_changes(height):
    clean = noise(1) + 0.01 * np.arange(1000)
    signal = clean.copy()
    signal[0, 400] += height
    result = deglitch(signal)
    assert result.holder == pytest.approx([-1], abs=0.04)
    assert np.flatnonzero(result.mask).tolist() == np.flatnonzero(result.signal != signal).tolist() == [400]
    assert result.signal == pytest.approx(clean, abs=4)


def test_noise_is_measured_and_hardly_ever_flagged():
    result = deglitch(3 * noise())
    assert result.noise.mean() == pytest.approx(3, rel=0.02)
    assert result.mask.mean() < 5e-4


def test_glitches_from_6_sigma_up_are_found_and_rebuilt():
    clean = noise(300)
    signal = clean.copy()
    signal[:, 500] += np.geomspace(6, 600, 300)
    result = deglitch(signal, WtmmlSettings(scale_min=1))
    assert result.mask[:, 500].mean() >= 0.95
    assert (result.signal - clean)[result.mask[:, 500], 500].std() < 2


def test_a_glitch_with_a_tail_and_a_faint_neighbour_go_too():
    clean = noise(1)
    signal = clean.copy()
    signal[0, 300:303] += [2000, 600, 100]
    signal[0, 314] += 60
    assert deglitch(signal).signal == pytest.approx(clean, abs=8)


@pytest.mark.parametrize("sample", [0, 999])
def test_a_glitch_on_the_edge_is_removed(sample):
    signal = noise(1)
    signal[0, sample] += 200
    assert abs(deglitch(signal).signal[0, sample]) < 6


def test_sources_steps_and_protected_samples_are_left_alone():
    time, signal = np.arange(1000), noise(3)
    signal[0] += 500 * np.exp(-0.5 * ((time - 500) / 1.5) ** 2)
    signal[1] += 500 * (time > 500)
    signal[2, 500] += 500
    protected = np.zeros(signal.shape, bool)
    protected[2, 490:510] = True
    assert not deglitch(signal, protected=protected).mask[:, 480:520].any()


def test_a_timeline_does_not_depend_on_its_neighbours():
    signal = noise(8).astype(np.float32)
    signal[:, ::97] += 40
    assert np.array_equal(deglitch(signal).signal[5], deglitch(signal[5:6]).signal[0])


def test_flat_short_and_barely_digitised_timelines_pass_unchanged():
    flicker = np.full((1, 500), 100, np.uint16)
    flicker[0, ::50] = 101
    assert not deglitch(flicker, least_noise=0.3).mask.any()
    for signal in (np.zeros((2, 100)), np.full((2, 100), 7.3), noise(2, 3), noise(0, 100)):
        assert np.array_equal(deglitch(signal).signal, signal)


def test_bad_input_is_refused():
    with pytest.raises(ProcessingError, match="finite"):
        deglitch(np.full((1, 100), np.nan))
    with pytest.raises(ParameterError, match="scale_min"):
        WtmmlSettings(scale_min=8, scale_max=2)
