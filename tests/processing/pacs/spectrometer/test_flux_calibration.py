"""Level 1: response, dark, drift, plateaus, nods and OFFs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.table import Table

from herschel_stream.simulator.pacs.spectrometer import detectors, optics
from processing.calibration import CalibrationSet
from processing.calibration.pacs_spectrometer import SpectrometerCalibration
from processing.calibration.sets import NOMINAL_FOLDER
from processing.errors import CalibrationError
from processing.pacs.spectrometer import electronics, plateaus, quick_look
from processing.pacs.spectrometer.frames import Frames
from processing.pacs.spectrometer.masks import Mask
from tests.processing.pacs.spectrometer.blocks import Bench

SHORT = {"band": "R1", "wavelength": 158.0, "steps": 6}


def frames_of(signal, phase, nod=1, noise=1.0):
    """One step of the grating, with the same samples in every pixel."""
    count, signal = len(signal), np.tile(np.float32(signal), (18, 25, 1))
    status = {"time": np.arange(count) / 8, "step": np.zeros(count, int), "phase": np.array(phase, np.uint8)}
    status |= {"nod": np.full(count, nod), "calibration": np.zeros(count, bool)}
    noise = np.ones_like(signal) * np.float32(noise)
    return Frames(signal, np.zeros(signal.shape, np.uint16), status, "red", "R1", 0, "Jy", noise=noise)


def overlay(folder, name, rows):
    nominal = Table.read(NOMINAL_FOLDER / f"{name}.ecsv")
    units = [column.unit for column in nominal.itercols()]
    Table(rows=rows, names=nominal.colnames, units=units).write(folder / f"{name}.ecsv")
    return SpectrometerCalibration(CalibrationSet(folder))


@cache
def calibrated():
    bench = Bench(**SHORT)
    good = np.zeros((18, 25), bool)
    good[1:17] = ~(bench.cal.listed_pixels("red", "bad") | bench.cal.listed_pixels("red", "noisy"))[1:17]
    return bench, bench.whole("specFitSignalDrift").kept, good


def test_crosstalk_is_corrected_as_in_the_manuals_example(tmp_path):
    cal = overlay(tmp_path, "pacs_spec_crosstalk", [("red", 4, 7, 0, 0, 0.5), ("red", 8, 10, 5, 1, 0.13)])
    signal = electronics.correct_crosstalk(frames_of([100.0], [1]), cal).signal[..., 0]
    assert (signal[0, 0], signal[5, 1], (signal == 100).sum()) == (50, 87, 448)


def test_a_pixel_can_have_a_calibration_of_its_own(tmp_path):
    cal = overlay(tmp_path, "pacs_spec_linearity", [("red", -1, -1, 0.0, 1.0, 0.0), ("red", 3, 4, 1.0, 2.0, 0.5)])
    frames = electronics.correct_non_linearity(frames_of([2.0], [1]), cal)
    assert (frames.signal[3, 4, 0], frames.noise[3, 4, 0], frames.signal[3, 5, 0]) == (7, 4, 2)


@pytest.mark.parametrize(("row", "message"), [(18, "outside the 18 rows"), (3, "lacks some pixels")])
def test_a_calibration_that_misses_pixels_is_refused(tmp_path, row, message):
    with pytest.raises(CalibrationError, match=message):
        overlay(tmp_path, "pacs_spec_linearity", [("red", row, -1, 0.0, 1.0, 0.0)]).linearity("red")


def test_the_calibration_sources_give_the_response_and_the_dark():
    bench, kept, good = calibrated()
    sources = kept["sources"]
    response = np.moveaxis(bench.camera.response(sources.time), -1, 0)
    assert sources.response[:, good] == pytest.approx(response[:, good], rel=2e-3)
    assert np.abs(sources.dark - bench.camera.dark())[:, good].max() < 0.02


def test_without_a_drift_their_errors_match_their_scatter(monkeypatch):
    monkeypatch.setattr(detectors, "_DRIFT", 0.0)
    bench, good = Bench(**SHORT), calibrated()[2]
    sources = bench.whole("specDiffCs").kept["sources"]
    response = np.moveaxis(bench.camera.response(sources.time), -1, 0)
    assert ((sources.response - response) / sources.response_error)[:, good].std() == pytest.approx(1, abs=0.2)
    assert ((sources.dark - bench.camera.dark()) / sources.dark_error)[:, good].std() == pytest.approx(1, abs=0.2)


def test_a_drift_of_10_percent_in_a_minute_is_followed_to_half_a_percent_in_every_pixel():
    bench, kept, good = calibrated()
    times = np.linspace(bench.blocks[1].start, bench.blocks[-2].end, 20)
    found = kept["drift"].at(times) * bench.cal.nominal_response("R1")[..., None]
    assert found[good] == pytest.approx(bench.camera.response(times)[good], rel=5e-3)


def test_one_calibration_block_and_the_telescope_are_enough_for_the_drift():
    bench, _, good = calibrated()
    times, drift = np.array([bench.blocks[-2].end]), bench.whole("specFitSignalDrift", without=[5]).kept["drift"]
    found = drift.at(times) * bench.cal.nominal_response("R1")[..., None]
    assert np.median(np.abs(found[good] / bench.camera.response(times)[good] - 1)) < 0.01
    assert bench.flags == {"PACS_SPEC_CALIBRATION_MISSING"}


def test_a_dead_pixel_is_found_and_masked():
    bench = Bench(faults=["dead-pixel"], **SHORT)
    assert not bench.whole("specRespCal").data[1].valid[7, 12].any()
    assert bench.flags == {"PACS_SPEC_DEAD_PIXELS"}


@pytest.mark.parametrize("phase", [[1, 2, 1, 2], [1, 2, 2, 1]], ids=["ABAB", "ABBA"])
@pytest.mark.parametrize("nod", [1, 2])
def test_the_chop_difference_is_the_source_in_either_nod(phase, nod):
    frames = frames_of([103.0 if one == nod else 100.0 for one in phase], phase, nod)
    chopped = plateaus.difference_chops(frames)
    assert (chopped.signal[1, 1], chopped.noise[1, 1]) == (pytest.approx([3]), pytest.approx([1]))
    assert plateaus.difference_chops(frames, normalize=True).signal[1, 1] == pytest.approx([3 / 101.5])


def test_a_step_without_its_other_phase_is_not_observed():
    assert not plateaus.difference_chops(frames_of([103.0, 103.0], [1, 1])).valid.any()


def test_a_plateau_is_the_weighted_mean_of_its_valid_samples():
    frames = frames_of([50, 1, 4, 7, 8], [1, 1, 1, 2, 2], noise=[1, 1, 2, 1, 1])
    frames = frames.masked(Mask.GLITCH, np.array([1, 0, 0, 1, 1], bool)).masked(Mask.OBSWERR, np.arange(5) == 1)
    means = plateaus.average_plateaus(frames)
    assert (means.signal[1, 1, 0], means.noise[1, 1, 0]) == pytest.approx((1.6, 1 / np.sqrt(1.25)))
    assert means.mask[1, 1].tolist() == [Mask.OBSWERR, Mask.GLITCH | Mask.NOT_OBSERVED]


@pytest.mark.parametrize("parameters", [{"statistic": "median"}, {"sigma_clip": 4.0}])
def test_a_plateau_can_be_averaged_robustly(parameters):
    means = plateaus.average_plateaus(frames_of([1, 2, 2, 3, 90], [1] * 5), **parameters)
    assert means.signal[1, 1] == pytest.approx([2])


def test_demodulation_keeps_a_line_and_cancels_a_sloping_background():
    assert plateaus.demodulate(frames_of([105, 90, 110, 105], [1, 2, 3, 1])).signal[1, 1] == pytest.approx([5])


def test_the_nods_cancel_the_telescope_that_the_chop_leaves():
    bench = Bench(**SHORT)
    both, single = (bench.whole("specFrames2PacsCube", without=lost).data for lost in ([], [3, 4]))
    assert abs(np.median(both.slices[0].flux[0])) < 0.01 * abs(np.median(single.slices[0].flux[0]))
    assert both.frame == "TOPOCENT"


def test_weighted_nods_have_the_least_noise():
    plain, weighted = (
        Bench(parameters={"specAddNod": {"weighted": on}}, **SHORT).whole("specAddNod").data[0] for on in (False, True)
    )
    ratio = (weighted.noise / plain.noise)[plain.valid]
    assert ratio.max() < 1 + 1e-6
    assert ratio.mean() < 0.999


@pytest.mark.parametrize(("lost", "unreferenced"), [([4], [False]), ([3, 4], [True, True])])
def test_a_scan_without_its_other_nod_is_used_only_where_no_pair_covers_it(lost, unreferenced):
    bench = Bench(**SHORT)
    blocks = bench.whole("specAddNod", without=lost).data
    assert [(frames.mask & int(Mask.UNREFERENCED)).any() for frames in blocks] == unreferenced
    assert bench.flags == {"PACS_SPEC_NOD_MISSING"}


@pytest.mark.parametrize("mode", ["PacsLineChopNod", "PacsLineWaveSwitch", "PacsRangeOffMap"])
def test_blocks_of_which_one_frame_came_do_not_stop_the_rest(mode):
    bench = Bench(mode, raster=1, **SHORT)
    blocks = [bench.raw(block.number) for block in bench.blocks]
    blocks = [replace(block, frames=block.frames[1:2]) if block.number in (0, 2, 4) else block for block in blocks]
    cubes = bench.run(blocks, "specFrames2PacsCube").data
    flux = cubes.slices[0].flux[12, cubes.valid(cubes.slices[0])[12]]
    assert flux.max() == pytest.approx(0.01 * optics.telescope(158.0), rel=0.15)


def test_calibration_blocks_alone_give_no_cube():
    bench = Bench(**SHORT)
    assert bench.whole("specFrames2PacsCube", without=[1, 2, 3, 4]) is None
    assert bench.flags == {"PACS_SPEC_NO_SCIENCE"}


@pytest.mark.parametrize("mode", ["PacsLineChopNod", "PacsLineWaveSwitch", "PacsRangeOffMap"])
def test_the_quick_look_shows_the_line_and_the_glitch_ratio(mode):
    bench, state = Bench(mode, band="R1", wavelength=158.0, raster=1), None
    for block in bench.blocks[:5]:
        look = quick_look.add_block(state, bench.block(block.number), bench.cal, bench.obs)
        state = look.state
    peak = look.preview.axis[look.preview.values.argmax()]
    assert min(abs(peak - line["wavelength_um"]) for line in bench.truth["lines"]) < 0.1
    assert 0.001 < look.measures["glitch_ratio"] < 0.015
