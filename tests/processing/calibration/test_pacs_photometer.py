import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits

from processing.calibration import CalibrationSet
from processing.calibration.pacs_photometer import LOW_GAIN, PhotometerCalibration
from processing.errors import CalibrationError
from processing.pacs.photometer.electronics import flag_bad_pixels
from tests.processing.pacs.photometer.made import RED, frames_of


@pytest.fixture
def folder(real_data, tmp_path):
    (copy := tmp_path / "calibration").mkdir()
    for path in (real_data / "herschel" / "pacs-calibration").iterdir():
        shutil.copyfile(path, copy / path.name)
    return copy


def calibration(folder, **pins):
    return PhotometerCalibration(CalibrationSet(folder, pins))


def test_the_newest_version_is_taken_unless_one_is_pinned(folder):
    newest, pinned = calibration(folder), calibration(folder, Responsivity=5, BadPixelMask=5)
    assert (newest.responsivity("blue"), pinned.responsivity("blue")) == pytest.approx((1.152816e-3, 1.030220e-3))
    assert newest.bad_pixels("blue").sum() > pinned.bad_pixels("blue").sum()
    assert "PCalPhotometer_Responsivity_FM_v5.fits" in {file.path.name for file in pinned.used}
    with pytest.raises(CalibrationError, match=r"lacks the pinned PCalPhotometer_Responsivity_FM_v4\.fits"):
        calibration(folder, Responsivity=4).responsivity("blue")


def test_the_flight_geometry_spans_the_real_field(folder):
    y, z = calibration(folder).pixel_corners("blue", 0.0).mean(axis=1)
    assert (np.ptp(y), np.ptp(z)) == pytest.approx((217, 111), abs=1)
    assert np.median(np.hypot(np.diff(y), np.diff(z))) == pytest.approx(3.17, abs=0.02)


def test_a_gzipped_file_is_read(folder):
    gain = folder / "PCalPhotometer_Gain_FM_v1.fits"
    gain.with_suffix(".fits.gz").write_bytes(gzip.compress(gain.read_bytes()))
    gain.unlink()
    cal = calibration(folder)
    assert cal.conversion(LOW_GAIN) == (2e-5, 16384)
    assert "PCalPhotometer_Gain_FM_v1.fits.gz" in {file.path.name for file in cal.used}


def test_a_missing_file_is_named(folder):
    (folder / "PCalPhotometer_FlatField_FM_v3.fits").unlink()
    with pytest.raises(CalibrationError, match=r"lacks PCalPhotometer_FlatField_FM_v<N>\.fits"):
        calibration(folder).flat_field("red")


def test_a_few_flight_files_lie_over_the_nominal_ones_with_a_flag(folder):
    for path in folder.iterdir():
        if "Responsivity" not in path.name:
            path.unlink()
    cal = calibration(folder)
    assert cal.responsivity("red") == pytest.approx(1.023776e-3)
    (flag,) = flag_bad_pixels(frames_of(np.zeros((1, *RED))), cal).flags
    assert (flag.name, "PCalPhotometer_FlatField" in flag.message) == ("PHOT_MIXED_CALIBRATION", True)


def test_a_misshapen_file_is_named_with_what_was_expected(folder):
    with fits.open(folder / "PCalPhotometer_BadPixelMask_FM_v6.fits", mode="update") as hdus:
        hdus["red"].data = np.zeros((8, 32), np.uint8)
    with pytest.raises(CalibrationError, match=r"BadPixelMask_FM_v6\.fits: red is 8 x 32; expected .* 16 x 32"):
        calibration(folder).bad_pixels("red")


@pytest.mark.parametrize("length", [0, 5000, 2880 * 20])
def test_a_cut_file_is_named(folder, length):
    path = folder / "PCalPhotometer_FlatField_FM_v3.fits"
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(CalibrationError, match=r"FlatField_FM_v3\.fits is not a whole FITS file.*expected"):
        calibration(folder).flat_field("blue")
