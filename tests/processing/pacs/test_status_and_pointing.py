from datetime import UTC, datetime

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from herschel_stream.simulator import spacecraft
from herschel_stream.simulator.pacs.dmc import chopper_readout, dmc_fields
from herschel_stream.simulator.pacs.pointing import attitude_for
from processing.calibration.pacs import PacsCalibration
from processing.common.inputs import Frame, Observation
from processing.errors import ProcessingError
from processing.pacs.chopper import chopper_angles, unclean_chop
from processing.pacs.pointing import instant_pointing, offset_on_sky
from processing.pacs.status import decode_label, find_blocks, read_status, utc_seconds
from processing.timescales import tai_seconds


def frames_of(*labels, cpr=None):
    fields = [dmc_fields(one, np.zeros(len(one)) if cpr is None else cpr, 4) for one in labels]
    return [Frame(n, 10.0 + n, 11.0 + n, one) for n, one in enumerate(fields)]


def test_labels_mean_what_the_manual_lists_for_its_sequences():
    decoded = decode_label(np.array([0, 3, 5, 21, 65, 145, 33, 97, 161], np.uint8))
    assert decoded["active"].tolist() == [0] + [1] * 8
    assert decoded["plateau"].tolist() == [0, 1, 2, 2, 0, 0, 0, 0, 0]
    assert decoded["down"].tolist() == [0, 0, 0, 1, 0, 1, 0, 0, 0]
    assert decoded["cal_source"].tolist() == [0, 0, 0, 0, 1, 2, 0, 0, 0]
    assert decoded["switch_position"].tolist() == [0, 0, 0, 0, 0, 0, 0, 1, 2]


def test_status_takes_the_median_label_and_the_mean_chopper_position():
    status = read_status(frames_of([3, 3, 3, 3, 5, 5], cpr=[0, 3, 6, 9, 9, 9]), 2)
    assert status["time"].tolist() == [10.25, 10.75]
    assert (status["label"].tolist(), status["label_unique"].tolist()) == ([3, 5], [True, False])
    assert status["cpr"].tolist() == [3, 9]
    with pytest.raises(ProcessingError, match="do not fit 4 samples"):
        read_status(frames_of([3] * 6), 4)


def test_blocks_begin_with_a_new_scan_direction_but_not_with_a_chop():
    blocks = find_blocks(read_status(frames_of([65, 129], [3, 5], [3, 5], [19, 21]), 2))
    assert (blocks["first"].tolist(), blocks["samples"].tolist()) == ([0, 2, 6], [2, 4, 2])
    assert blocks["calibration"].tolist() == [True, False, False]


def test_utc_steps_over_the_leap_second_of_2012():
    tai = tai_seconds("2012-07-01T00:00:00") + np.array([-3.0, 2.0])
    correlation = {"TIME_CORRELATION": {"time": tai, "TAI_MINUS_OBT": np.full(2, 0.25)}}
    midnight = datetime(2012, 7, 1, tzinfo=UTC).timestamp()
    assert utc_seconds(correlation, tai - 0.25) - midnight == pytest.approx([-2, 2], abs=1e-5)


def test_only_the_samples_of_a_moving_chopper_are_unclean():
    cal, angles = PacsCalibration(), np.array([-1, -1, -1, 0.3, 1, 1])
    status = read_status(frames_of([3, 3, 3, 5, 5, 5], cpr=chopper_readout(angles, cal)), 6)
    found = chopper_angles(status["cpr"], cal)["chop_fpu_angle"]
    assert found == pytest.approx(angles, abs=3e-4)
    assert np.flatnonzero(unclean_chop(status, found, cal)).tolist() == [3]


def test_pointing_undoes_the_siam_and_the_aberration_of_erfa():
    times, siam = 1.7e9 + np.arange(4.0), (12.0, 590.0, 0.3)
    quaternions = attitude_for(spacecraft.pointed_at(270.0, 66.5, 40.0), times, siam).as_quat().T
    telemetry = {
        "ATTITUDE": {
            "time": times,
            "ATT_ERROR": np.ones(4),
            **{f"ATT_Q{a}": quaternions[k] for k, a in enumerate("XYZW")},
        },
        "ORBIT": {"time": times, **{f"ORB_V{a}": spacecraft.orbit(times)[1][:, k] for k, a in enumerate("XYZ")}},
    }
    obs, target = Observation(1, "", times[0], 0.0, 0.0), SkyCoord(270.0, 66.5, unit="deg")
    for aberration, expected in ((True, pytest.approx(0, abs=0.01)), (False, pytest.approx(20.7, abs=0.5))):
        found, flags = instant_pointing(telemetry, times, siam, obs, aberration)
        assert SkyCoord(found["ra"], found["dec"], unit="deg").separation(target).arcsec == expected
        assert found["position_angle"] == pytest.approx(40, abs=0.02)
        assert not flags
    assert [flag.name for flag in instant_pointing({}, times, siam, obs)[1]] == ["POINTFAIL", "NO_VELOCITY"]


def test_a_place_along_z_lies_at_the_position_angle():
    expected = SkyCoord(359.99, 80.0, unit="deg").directional_offset_by(30 * units.deg, 100 * units.arcsec)
    assert SkyCoord(*offset_on_sky(359.99, 80.0, 30.0, 0.0, 100.0), unit="deg").separation(expected).arcsec < 1e-3
    assert SkyCoord(*offset_on_sky(359.99, 80.0, -60.0, 100.0, 0.0), unit="deg").separation(expected).arcsec < 1e-3
