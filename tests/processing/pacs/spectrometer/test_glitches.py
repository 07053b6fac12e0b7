"""The Q-test and the noise, against injected events and plain references."""

import numpy as np
import pytest

from processing.pacs.spectrometer import glitches, qtest
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.masks import Mask
from tests.processing.pacs.spectrometer.blocks import Bench

SIGMA = 0.02


def staring(signal):
    count = signal.shape[-1]
    status = {"time": np.arange(count) / 8, "index": np.arange(count), "step": np.zeros(count, int)}
    status["phase"] = np.ones(count, np.uint8)
    return Frames(signal.astype(np.float32), np.zeros(signal.shape, np.uint16), status, "red", "R1", 0, "V/s")


def noisy(count, seed=0):
    """With a drift of two σ in each ramp."""
    return 100 + 2 * SIGMA * np.arange(count) + np.random.default_rng(seed).normal(0, SIGMA, (18, 25, count))


def glitched(frames):
    return frames.mask[1:17] & int(Mask.GLITCH) > 0


@pytest.mark.parametrize("lasting", [False, True], ids=["spikes", "steps"])
def test_nine_in_ten_events_of_6_to_8_sigma_are_flagged(lasting):
    random, ramps = np.random.default_rng(2), np.arange(256)
    at, height = random.integers(1, 255, (18, 25, 1)), random.uniform(6, 8, (18, 25, 1)) * random.choice([-1, 1])
    signal = noisy(256) + height * SIGMA * (ramps >= at if lasting else ramps == at)
    found = glitched(glitches.flag_glitches(staring(signal)).data)
    assert np.take_along_axis(found, at[1:17], axis=-1).mean() >= 0.9


def test_under_one_percent_of_a_clean_timeline_is_flagged():
    assert glitched(glitches.flag_glitches(staring(noisy(256))).data).mean() < 0.01


@pytest.mark.parametrize("mode", ["PacsLineChopNod", "PacsLineWaveSwitch", "PacsRangeOffMap"])
def test_nine_in_ten_of_the_simulated_glitches_over_6_sigma_are_flagged_and_under_one_percent_of_the_rest(mode):
    """A step counts as found if something is flagged at its position of the grating. It is felt for 5 s."""
    bench, caught, clean = Bench(mode, steps=32), {"spikes": [], "steps": []}, []
    for block in bench.blocks[1:-1][:6]:
        frames = bench.block(block.number, "specFlagGlitchFramesQTest")
        found, (spikes, steps) = frames.mask & int(Mask.GLITCH) > 0, bench.camera.glitches(block)
        caught["spikes"] += found[spikes.at][(spikes.sigmas > 6) & frames.settled[spikes.at[2]]].tolist()
        by_step = found.reshape(18, 25, -1, 16).any(axis=-1)
        caught["steps"] += by_step[steps.at[0], steps.at[1], steps.at[2] // 16][steps.sigmas > 6].tolist()
        hit = np.zeros(found.shape, bool)
        hit[spikes.at] = True
        for row, module, ramp in zip(*steps.at, strict=True):
            hit[row, module, ramp : ramp + 40] = True
        clean.append(found[1:17][~hit[1:17] & frames.settled].mean())
    assert np.mean(caught["spikes"]) >= 0.9
    assert np.mean(caught["steps"]) >= 0.9
    assert np.mean(clean) < 0.01


def test_a_storm_of_glitches_is_flagged():
    bench = Bench(faults=["glitch-storm"])
    bench.block(1, "specFlagGlitchFramesQTest")
    assert bench.flags == {"PACS_SPEC_GLITCH_RATE"}


def test_the_contrast_is_the_largest_q_of_a_sliding_box():
    values, expected = np.random.default_rng(3).standard_t(3, (2, 40)).astype(np.float32), np.zeros((2, 40))
    for row, start in np.ndindex(2, 25):
        box = values[row, start : start + 16]
        low, high = np.sort(box)[[2, -4]]
        for i, value in enumerate(box, start):
            q = (value - high if value > high else value - low if value < low else 0) / (high - low)
            expected[row, i] = max(expected[row, i], q, key=abs)
    assert qtest.contrast(values, 16, 2, 3, 1) == pytest.approx(expected, rel=1e-5)


def test_the_differences_of_a_drift_vanish_despite_a_spike():
    index = np.delete(np.arange(60), [7, 8, 30])
    signal = 10 * np.exp(1e-4 * index + 3e-7 * index**2) + np.random.default_rng(4).normal(0, 1e-5, 57)
    signal[20] += 1
    before, _ = qtest.ring_neighbours(np.arange(0, 57, 19), 57)
    d1 = qtest.differences(signal[None].astype(np.float32), before, index)[0]
    assert d1[20:22] == pytest.approx([1, -1], abs=1e-3)
    assert np.abs(np.delete(d1, [20, 21])).max() < 1e-4


@pytest.mark.parametrize(
    ("q1", "q2", "expected"),
    [
        ({3: 2, 4: -2}, {}, [3]),
        ({3: 0.8}, {2: 0.8, 4: -0.5}, [3]),
        ({3: 0.8}, {2: 0.8, 4: 0.5}, []),
        ({3: 0.8}, {2: 0.5, 3: 0.8}, [3]),
        ({3: 0.8}, {2: 0.4, 3: 0.8}, []),
        ({2: 2, 4: 2}, {}, [2, 3, 4]),
    ],
    ids=["strongest", "spike", "no spike", "step", "no step", "between two"],
)
def test_the_four_rules(q1, q2, expected):
    contrasts = [np.array([[q.get(i, 0) for i in range(8)]], np.float32) for q in (q1, q2)]
    events = qtest.apply_rules(*contrasts, *qtest.ring_neighbours(np.array([0]), 8), 1.3, 0.7, 0.7, 0.45)
    assert np.flatnonzero(events).tolist() == expected


@pytest.mark.parametrize("count", [64, 512])
def test_the_noise_is_found_beside_a_drift_and_masked_spikes(count):
    spikes = np.arange(count) % 29 == 5
    frames = glitches.estimate_noise(staring(noisy(count) + spikes).masked(Mask.GLITCH, spikes))
    assert np.sqrt(frames.variance.mean()) == pytest.approx(SIGMA, rel=0.03)
