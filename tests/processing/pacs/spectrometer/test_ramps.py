"""Level 0.5: ramps, saturation, masks and what is refused."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress, sigmaclip

from processing.errors import ParameterError
from processing.pacs.spectrometer import masks, ramps
from processing.pacs.spectrometer.masks import Mask
from processing.pacs.spectrometer.saturation import unsaturated_points
from tests.processing.pacs.spectrometer.blocks import Bench

SHORT = {"band": "R1", "wavelength": 158.0, "steps": 4}
differences = st.lists(st.integers(-2000, 2000), min_size=2, max_size=31)


def has(frames, mask):
    return frames.mask & int(mask) > 0


def test_a_fitted_ramp_has_the_slope_and_error_of_a_linear_regression():
    ramp = 60000 - 700.0 * np.arange(32) + np.random.default_rng(0).normal(0, 3, 32)
    expected = linregress(np.arange(32), ramp)
    assert ramps.fitted_slopes(ramp) == pytest.approx((expected.slope, expected.stderr))


def test_a_parabola_gives_the_slope_in_the_middle_of_a_bent_ramp():
    x = np.arange(33.0)
    assert ramps.fitted_slopes(-700 * x + 2 * x**2, degree=2)[0] == pytest.approx(-700 + 4 * 16)


@given(differences)
def test_hodges_lehmann_is_the_median_of_the_means_of_pairs(values):
    used = np.arange(len(values) + 1) < len(values)
    pairs = [(a + b) / 2 for i, a in enumerate(values) for b in values[i:]]
    assert ramps.hodges_lehmann(np.array([*values, 1e6]), used)[0] == np.median(pairs)


def test_clipping_sets_a_glitch_in_a_ramp_aside():
    values = np.random.default_rng(1).normal(-700, 2, 31)
    values[9] -= 500
    assert ramps.clipped_mean(values, np.ones(31, bool), 3)[0] == pytest.approx(sigmaclip(values, 3, 3).clipped.mean())


@pytest.mark.parametrize(
    ("data", "estimator", "tolerance"),
    [
        ("slopes", "fitRamps", 2e-4),
        ("averaged", "fitRamps", 2e-4),
        ("raw", "fitRamps", 2e-4),
        ("averaged", "pairDiffSigClip", 3e-4),
        ("raw", "pairDiffSigClip", 3e-4),
        ("raw", "pairDiffHodLehEst", 2e-3),  # Its result is a whole or half digit a readout.
    ],
)
def test_every_form_of_data_and_every_estimator_give_the_signal_of_the_detectors(data, estimator, tolerance):
    bench = Bench(data=data, capacitance=int(data == "slopes"), parameters={estimator: {"enabled": True}}, **SHORT)
    frames = bench.block(1, "convertSignal2StandardCap")
    good = ~bench.cal.listed_pixels("red", "bad")[1:17]
    assert frames.signal[1:17][good] == pytest.approx(bench.camera.signal(bench.blocks[1])[1:17][good], rel=tolerance)
    assert not bench.flags


def test_an_averaged_point_is_saturated_when_its_last_readout_is():
    ramp = np.array([40000, 28000, 16000, 5000])
    assert unsaturated_points(ramp, 3000, averaged=False) == 4
    assert unsaturated_points(ramp, 3000, averaged=True) == 3
    assert unsaturated_points(np.array([40000, 20000, 9000, 9100]), 3000, averaged=True) == 2


@pytest.mark.parametrize("data", ["slopes", "averaged", "raw"])
def test_a_saturated_pixel_is_masked_and_no_other(data):
    bench = Bench(faults=["saturation"], data=data, **SHORT)
    frames = bench.block(1)
    assert np.argwhere(has(frames, Mask.SATURATION).any(axis=-1)).tolist() == [[7, 12]]
    assert has(frames, Mask.SATURATION)[7, 12].all()
    assert has(frames, Mask.RAWSATURATION).all() == (data != "raw")
    assert bench.flags == {"PACS_SPEC_SATURATION"}


@pytest.mark.parametrize(
    ("fault", "data", "flags", "mask", "share"),
    [
        ("onboard-error", "slopes", {"PACS_SPEC_ONBOARD_REDUCTION"}, Mask.OBSWERR, 1 / 450),
        ("onboard-error", "averaged", {"PACS_SPEC_ONBOARD_REDUCTION"}, Mask.OBSWERR, 1 / 450),
        ("open-channel", "slopes", {"PACS_SPEC_OPEN_DUMMY"}, Mask.DEVIATINGOPENDUMMY, 1 / 25),
        ("deselected-module", "slopes", set(), Mask.BLINDPIXELS, 1 / 25),
    ],
)
def test_a_fault_marks_its_own_pixels(fault, data, flags, mask, share):
    bench = Bench(faults=[fault], data=data, **SHORT)
    assert has(bench.block(1), mask).mean() == pytest.approx(share)
    assert bench.flags == flags


@pytest.mark.parametrize(("fault", "mask"), [("chopper-jitter", Mask.UNCLEANCHOP), ("grating-jitter", Mask.GRATMOVE)])
def test_an_unsteady_mechanism_is_flagged(fault, mask):
    bench = Bench(faults=[fault], **SHORT)
    assert has(bench.block(1), mask).mean() > 0.25
    assert bench.flags == {"PACS_SPEC_UNSTEADY_MECHANISM"}


def test_clean_data_masks_the_first_ramp_after_each_move_and_the_listed_pixels():
    frames = Bench(**SHORT).block(1)
    assert np.flatnonzero(has(frames, Mask.GRATMOVE)[3, 3]).tolist() == [0, 16, 32, 48]
    assert np.flatnonzero(has(frames, Mask.UNCLEANCHOP)[3, 3]).tolist() == list(range(4, 64, 8))
    assert np.argwhere(has(frames, Mask.BADPIXELS)[..., 0]).tolist() == [[5, 11], [16, 23]]
    assert np.argwhere(has(frames, Mask.NOISYPIXELS)[..., 0]).tolist() == [[10, 2]]


def test_the_sixteen_pixels_cover_what_the_observers_manual_gives():
    """0.87 µm at 158 µm, in its table 4.1."""
    wavelengths = Bench(**SHORT).block(1).wave[1:17, 12]
    assert wavelengths.mean() == pytest.approx(158, abs=0.03)
    assert np.ptp(wavelengths[:, 0]) * 16 / 15 == pytest.approx(0.87, rel=0.06)


def test_a_stuck_ramp_is_a_failed_fit():
    bench = Bench(data="averaged", **SHORT)
    block = bench.raw(1)
    block.frames[5].fields["ramps"][2, 9] = 63000
    frames = bench.run([block], "fitRamps").data[0]
    assert np.argwhere(has(frames, Mask.BADFITPIX)).tolist() == [[2, 9, 5]]


def test_a_recipe_switches_masks_on_and_off():
    frames = Bench(faults=["onboard-error"], **SHORT).block(1)
    assert (frames.valid[7, 12, 1], frames.valid[5, 11, 1]) == (True, False)
    assert not masks.activate_masks(frames, masks="OBSWERR").valid[7, 12, 1]
    assert masks.deactivate_masks(frames, masks="BADPIXELS").valid[5, 11, 1]
    assert masks.activate_masks(frames, exclusive=True).valid.all()
    assert not masks.deactivate_masks(frames, masks="GLITCH", exclusive=True).valid.any()
    with pytest.raises(ParameterError, match="there is no mask GLITCHES"):
        Bench(parameters={"activateMasks": {"masks": "glitches"}})


@pytest.mark.parametrize(
    ("change", "every", "message"),
    [
        ({"line": np.array(3, np.uint8)}, False, "line changes within block 1"),
        ({"slopes": np.zeros((18, 25, 2), np.int32)}, False, "do not all hold slopes of one shape"),
        ({"gpr": np.zeros(64, np.int32)}, True, "cannot hold 64 readouts"),
        ({"raw_pixels": np.full((3, 2), 30, np.uint8)}, True, "outside the array"),
    ],
)
def test_frames_that_contradict_themselves_are_refused(change, every, message):
    bench = Bench(**SHORT)
    block = bench.raw(1)
    frames = [replace(f, fields=f.fields | change) if every or f.number == 2 else f for f in block.frames]
    assert bench.run([replace(block, frames=frames)], "fitRamps") is None
    assert message in bench.failures[0]
