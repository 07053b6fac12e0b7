from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import LSRK, SkyCoord, get_body_barycentric_posvel
from astropy.time import Time

from processing.common.flags import NoResult
from processing.errors import ParameterError
from processing.hifi.level1 import doppler, loads
from processing.hifi.level1.bolometers import remove_electrical_waves, to_mixer_frequency
from processing.hifi.level1.flag_summary import summarise_flags
from processing.hifi.level1.off_baselines import make_baselines
from processing.hifi.level1.offs import subtract_off
from processing.hifi.level1.references import subtract_reference
from processing.hifi.level1.weights import weigh_channels
from processing.hifi.spectra import Block, Mask
from tests.processing.hifi.examples import CAL, OBS, chain, names, spectra

C = 299792.458
MHZ = 4000 + 0.5 * np.arange(2000)


def test_y_factor_of_two_gives_receiver_temperature_of_80_kelvin():
    assert loads.receiver_temperature(2.0, 100.0, 10.0, 1.0, 1.0) == pytest.approx(80.0)


def test_radiation_temperature_falls_short_by_half_a_quantum_when_hot():
    assert loads.radiation_temperature(1000, 500) == pytest.approx(1000 - 23.996 / 2, abs=0.05)


def measured_loads(indicator="chopper", currents=40.0):
    """A receiver of 120 K with 3 counts to the kelvin, whose loads leak into each other as the nominal table says."""
    hot, cold = 86.29, 1.713  # J of 100 K and of 10 K at 600 GHz.
    on_hot, on_cold = 3 * (120 + 0.99 * hot + 0.01 * cold), 3 * (120 + 0.996 * cold + 0.004 * hot)
    status = {
        "chopper": [-8, -6, -6, -8],
        "buffer": [1, 2, 2, 1],
        "hot_load": 100.0,
        "cold_load": 10.0,
        "hk_known": True,
    }
    flux = np.outer([on_hot, on_cold, on_cold, on_hot], np.ones(60))
    block = spectra(flux, bbtype=Block.HOT_COLD, mixer_current=currents, **status)
    return loads.calibrate_loads(*chain(block), CAL, OBS, indicator=indicator)


@pytest.mark.parametrize("indicator", ["chopper", "buffer", "ABBA"])
def test_the_loads_give_the_receivers_temperature_and_gain(indicator):
    result = measured_loads(indicator)
    assert (result.measures["system_temperature_kelvin"], result.flags) == (pytest.approx(120, rel=1e-3), [])
    kelvin = loads.divide_by_bandpass(spectra(np.full(60, 6), unit="count"), result.keep["loads"]).data
    assert kelvin.flux == pytest.approx(2, rel=1e-3)


def test_loads_without_contrast_or_with_unequal_currents_are_flagged():
    assert names(measured_loads("ABAB")) == ["HOT_COLD_DATA", "TSYS"]
    assert names(measured_loads(currents=[41, 40, 40, 41])) == ["MIXER_CURRENT_DIFFERENCE"]


def test_the_filter_takes_a_95_mhz_wave_out_of_the_loads_and_leaves_the_bandpass():
    bandpass = 500 + 60 * np.sin(MHZ / 140)
    block = spectra(bandpass + 2 * np.sin(2 * np.pi * MHZ / 95), bbtype=Block.HOT_COLD)
    assert loads.filter_loads(block).flux[0, 0] == pytest.approx(bandpass, abs=0.05)


@pytest.mark.parametrize("smoothing", ["box", "gaussian", "none"])
@pytest.mark.parametrize(("definition", "weight"), [("radiometric", 4 / 120**2), ("integration", 4), ("variance", 4)])
def test_the_three_kinds_of_weights(definition, weight, smoothing):
    block = spectra(100 + 0.5 * (-1) ** np.arange(60), integration=4.0)
    result = weigh_channels(block, measured_loads().keep["loads"], definition=definition, smoothing=smoothing)
    assert result.data.weight == pytest.approx(weight, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"indicator": "buffer", "source": 2, "reference": 1},
        {"indicator": "chopper", "source": "CENTER", "reference": "-2.1"},
        {"indicator": "lo", "source": 600.0, "reference": 600.1},
    ],
)
def test_each_indicator_finds_the_phases_and_the_off_nod_has_them_reversed(options):
    status = {"buffer": [1, 2, 2, 1], "chopper": [-2, 0, 0, -2], "lo": [600.1, 600, 600, 600.1]}
    blocks = [spectra([[1], [5], [7], [2]], bbtype=kind, **status) for kind in (Block.DBS_ON, Block.DBS_OFF)]
    on, off = subtract_reference(*chain(*blocks), CAL, OBS, **options).data
    assert (on.flux.ravel().tolist(), off.flux.ravel().tolist()) == ([4, 5], [-4, -5])
    assert (on.error, on.weight, on.rows["throw"]) == (pytest.approx(2**0.5), pytest.approx(0.5), pytest.approx(100))


def test_phases_that_cannot_be_found_are_named():
    blocks = chain(spectra([[1], [5]], buffer=[1, 2]))
    with pytest.raises(ParameterError, match="needs a value"):
        subtract_reference(*blocks, CAL, OBS, indicator="buffer")
    with pytest.raises(NoResult, match="reference"):
        subtract_reference(*blocks, CAL, OBS, indicator="buffer", source=2, reference=2)


@pytest.mark.parametrize(
    ("lo", "chop"), [(600, 9), (1440, 30), (1458, 10), (1500, 30), (1550, 18), (1600, 18), (1700, 30), (1900, 18)]
)
def test_the_off_is_smoothed_by_the_widths_of_table_3(lo, chop):
    for bbtype, sigma in ((Block.LOAD_CHOP_OFF, chop), (Block.FSWITCH_OFF, 11)):
        (baseline,) = make_baselines(*chain(spectra(MHZ == 4500, bbtype=bbtype, lo=lo)), CAL).keep["baselines"]
        assert np.average((MHZ - 4500) ** 2, weights=baseline.flux[0, 0]) ** 0.5 == pytest.approx(sigma, rel=0.01)


@pytest.mark.parametrize("options", [{"mode": "fitter", "degree": 1}, {"filter": "box", "width": 5.5}])
def test_a_baseline_keeps_a_slope_and_passes_over_a_masked_spike(options):
    off = spectra((MHZ - 4000) / 100 + 50 * (MHZ == 4500), bbtype=Block.LOAD_CHOP_OFF).masked(MHZ == 4500, Mask.SPUR)
    (baseline,) = make_baselines(*chain(off), CAL, **options).keep["baselines"]
    assert baseline.flux[0, 0, 10:-10] == pytest.approx((MHZ[10:-10] - 4000) / 100, abs=0.005)


@pytest.mark.parametrize(
    ("mode", "expected"), [("interpol", [7, 17]), ("row-wise-subtract", [9, 19]), ("row-wise-avg", [5.5, 12.5])]
)
def test_the_three_kinds_of_off_subtraction(mode, expected):
    blocks = chain(
        spectra([[1], [3]], bbtype=Block.TOTAL_POWER_OFF, time=np.array([0, 2])),
        spectra([[10], [22]], bbtype=Block.TOTAL_POWER_ON, time=np.array([3, 7])),
        spectra([[7], [7]], bbtype=Block.TOTAL_POWER_OFF, time=np.array([10, 12])),
    )
    baselines = make_baselines(*blocks, CAL, mode="avg").keep["baselines"]
    (on,) = subtract_off(*blocks, CAL, OBS, baselines, mode=mode).data
    assert on.flux.ravel() == pytest.approx(expected)


@pytest.mark.parametrize(("polarisation", "mhz"), [("H", 10404.7), ("V", 10403.2)])
def test_bands_6_and_7_are_mirrored_about_the_up_converter(polarisation, mhz):
    block = spectra([1, 2, 3], [5000, 6000, 7000], meta={"band": "7a", "polarisation": polarisation})
    mixer = to_mixer_frequency(block, CAL)
    assert mixer.frequency[0, 0] == pytest.approx(mhz - np.array([7000, 6000, 5000]))
    assert (mixer.flux[0, 0].tolist(), mixer.mask[0, 0].tolist()) == ([3, 2, 1], [0, 0, Mask.NOT_OBSERVED])


def test_the_bolometers_wave_goes_with_the_step_in_its_current():
    wave = 5 * np.cos(2 * np.pi * MHZ / 320 + 2.4) + 1.5 * np.cos(2 * np.pi * MHZ / 160 + 3.4)
    block = spectra(np.outer([0.1, -0.2], wave), meta={"band": "6a"}, current_step=[0.1, -0.2])
    assert remove_electrical_waves(block, CAL).flux == pytest.approx(0, abs=1e-6)


TARGET = SkyCoord(OBS.ra, OBS.dec, unit="deg").cartesian.xyz.value
SPACECRAFT = np.array([12.0, -25.0, 8.0])


def moving(velocity=SPACECRAFT):
    return chain(spectra([1, 1], time=OBS.start_time, velocity=[velocity], velocity_known=True))


def factor(result):
    (block,) = result.data
    assert block.frequency[0, 0, 0] / 4000 == pytest.approx(block.rows["lo"][0] / 600, rel=1e-14)
    return block.rows["lo"][0] / 600


@pytest.mark.parametrize("frame", ["HSO", "SSB", "LSR", "GEOCENTRIC"])
def test_each_frame_is_astropys_to_a_metre_a_second(frame):
    at_rest = LSRK(
        0 * units.deg,
        0 * units.deg,
        1 * units.kpc,
        **dict.fromkeys(("pm_ra_cosdec", "pm_dec"), 0 * units.mas / units.yr),
        radial_velocity=0 * units.km / units.s,
    )
    date = Time("1958-01-01", scale="tai") + OBS.start_time * units.s
    velocity = {
        "HSO": SPACECRAFT,
        "SSB": np.zeros(3),
        "LSR": SkyCoord(at_rest).icrs.velocity.d_xyz.to_value("km/s"),
        "GEOCENTRIC": get_body_barycentric_posvel("earth", date)[1].xyz.to_value("km/s"),
    }[frame]
    second_order = (velocity @ velocity - SPACECRAFT @ SPACECRAFT) / 2 - (velocity - SPACECRAFT) @ TARGET * (
        SPACECRAFT @ TARGET
    )
    expected = 1 + (velocity - SPACECRAFT) @ TARGET / C + second_order / C**2
    assert factor(doppler.correct_velocity(*moving(), OBS, target_frame=frame)) == pytest.approx(expected, abs=1e-3 / C)


def test_the_correction_is_relativistic():
    result = doppler.correct_velocity(*moving(0.6 * C * TARGET), OBS, target_frame="SSB")
    assert factor(result) == pytest.approx(0.5)


@pytest.mark.parametrize("kind", ["optical", "radio", "relativistic"])
def test_a_sources_own_frame_has_astropys_doppler_conventions(kind):
    received = (3000 * units.km / units.s).to_value("GHz", getattr(units, f"doppler_{kind}")(1 * units.GHz))
    options = {"target_frame": "SOURCE", "source_frame": "SSB", "source_velocity": 3000, "redshift_type": kind}
    assert factor(doppler.correct_velocity(*moving(np.zeros(3)), OBS, **options)) == pytest.approx(1 / received)
    assert doppler.redshift_factor(2.0, "redshift") == 3
    with pytest.raises(ParameterError, match="source_velocity"):
        doppler.correct_velocity(*moving(), OBS, target_frame="SOURCE")


@pytest.mark.parametrize("correct", [doppler.correct_velocity, doppler.correct_radial_velocity])
def test_a_solar_system_target_gets_its_own_frame_and_the_reverse_undoes_it(correct):
    comet = replace(OBS, parameters={"target_velocity": (SPACECRAFT + 10 * TARGET).tolist()})
    there = correct(*moving(), comet)
    assert (factor(there), there.data[0].meta["frame"]) == (pytest.approx(1 + 10 / C, abs=5e-3 / C), "SOURCE")
    back = correct(there.data, there.keep["summary"], comet, reverse=True)
    assert (factor(back), back.data[0].meta["frame"]) == (pytest.approx(1, abs=1e-15), "HSO")


@pytest.mark.parametrize("options", [{}, {"target_frame": "SOURCE", "source_velocity": 30.0}])
def test_the_radial_correction_is_the_full_one_to_first_order(options):
    full, radial = (
        correct(*moving(), OBS, **options) for correct in (doppler.correct_velocity, doppler.correct_radial_velocity)
    )
    assert factor(radial) == pytest.approx(factor(full), abs=0.01 / C)


def test_the_flag_summary_counts_spectra_and_channels():
    block = spectra(np.ones((3, 4)), hk_flag=[0, 4, 4]).masked(np.eye(3, 4, dtype=bool)[:, None], Mask.SPUR)
    result = summarise_flags(chain(block)[0])
    counted = {
        row["name"]: (row["spectra"], row["channels"]) for row in result.products[0].hdus[0].data if row["spectra"]
    }
    assert (counted, result.measures) == ({"SPUR": (3, 3), "BIT_2": (2, 8)}, {"masked_ratio": 0.25})
