import numpy as np
import pytest

from processing.pacs.photometer.astrometry import assign_positions, pixel_positions
from processing.pacs.photometer.deglitching import deglitch_by_medians, deglitch_by_wavelets
from processing.pacs.photometer.frames import Mask
from tests.processing.pacs.photometer.made import CAL, OBS, RED, frames_of, scanning

DEGLITCHERS = pytest.mark.parametrize("deglitch", [deglitch_by_medians, deglitch_by_wavelets])


def flagged(deglitch, frames, **parameters):
    return Mask.GLITCH.within(deglitch(frames, CAL, **parameters).data.mask)


def hits(shape, count, low, high):
    """Glitches of either sign, evenly spread in the logarithm of their height."""
    random, heights = np.random.default_rng(5), np.zeros(shape, np.float32)
    places = random.choice(heights.size // 23, count, replace=False) * 23
    heights.flat[places] = np.exp(random.uniform(np.log(low), np.log(high), count)) * random.choice([1, -1], count)
    return heights


@DEGLITCHERS
@pytest.mark.parametrize("shape", [(-1, 1, 1), (394, 12, 16)], ids=["alone", "as an array"])
def test_glitches_in_the_real_timeline_are_found_and_little_else(deglitch, real_timeline, shape):
    volts, sigma, own = real_timeline
    volts, own = (one[: 394 * 192].reshape(shape[::-1]).T for one in (volts, own))
    glitches = hits(volts.shape, 400, 6 * sigma, 60 * sigma)
    found = flagged(deglitch, frames_of(volts + glitches))
    assert found[glitches != 0].mean() >= 0.95
    assert found[(glitches == 0) & ~own].mean() < 0.005


@DEGLITCHERS
def test_glitches_of_just_six_sigma_in_white_noise_are_found(deglitch):
    noise = np.random.default_rng(0).standard_normal((384, *RED))
    glitches = hits(noise.shape, 600, 6, 7)
    found = flagged(deglitch, frames_of(noise + glitches))
    assert found[glitches != 0].mean() >= 0.95
    assert found[glitches == 0].mean() < 0.005


@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_glitch_as_wide_as_the_last_scale_is_found_and_mended(width):
    signal = np.random.default_rng(0).standard_normal((200, *RED))
    signal[100 : 100 + width, 5, 5] += 40
    result = deglitch_by_medians(frames_of(signal), CAL, correct=True).data
    assert Mask.GLITCH.within(result.mask)[100 : 100 + width, 5, 5].all()
    assert np.abs(result.signal[:, 5, 5]).max() < 5


@DEGLITCHERS
@pytest.mark.parametrize("peak", [8, 100, 10_000])
def test_the_core_of_a_source_is_not_clipped(deglitch, peak):
    noise = np.random.default_rng(1).standard_normal((200, 32, 64))
    ra, dec = pixel_positions(assign_positions(scanning(noise, "blue"), CAL))
    squared = ((ra - OBS.ra) * np.cos(np.radians(OBS.dec))) ** 2 + (dec - OBS.dec) ** 2
    source = peak * np.exp(-squared * 3600**2 / (2 * (5.9 / 2.355) ** 2))
    assert flagged(deglitch, scanning(noise + source, "blue"))[source > peak / 2].mean() < 0.02


def test_without_protection_the_median_transform_would_clip_a_source(real_timeline):
    volts, sigma, _ = real_timeline
    source = 200 * sigma * np.exp(-((np.arange(2000) % 100 - 50.2) ** 2) / (2 * 1.25**2))
    frames, core = frames_of((volts[:2000] + source)[:, None, None]), source > 100 * sigma
    assert not flagged(deglitch_by_medians, frames)[core].any()
    assert flagged(deglitch_by_medians, frames, protect_sources=False)[core].all()


def test_the_steps_of_the_chopper_are_no_glitches():
    plateau = 1 + np.arange(320) // 4 % 2
    signal = np.random.default_rng(2).standard_normal((320, *RED)) + 500.0 * plateau[:, None, None]
    signal[101, 3, 3] += 10
    found = flagged(
        deglitch_by_medians, frames_of(signal, plateau=plateau, label=1 + 2 * plateau, chop_fpu_angle=plateau)
    )
    assert found[101, 3, 3]
    assert found.mean() < 0.005


def test_glitches_at_a_seam_are_found_as_in_the_whole_timeline():
    signal = np.random.default_rng(3).standard_normal((600, *RED)) + np.arange(600)[:, None, None] * 0.05
    signal[298:302, ::3, ::3] += 30
    whole = flagged(deglitch_by_medians, frames_of(signal))
    parts = (
        flagged(deglitch_by_medians, frames_of(signal[:308]))[:300],
        flagged(deglitch_by_medians, frames_of(signal[292:]))[8:],
    )
    joined = np.concatenate(parts)
    assert joined[298:302, ::3, ::3].all()
    assert (joined != whole)[290:310].mean() < 0.001
