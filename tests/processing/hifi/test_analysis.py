import numpy as np
import pytest

from processing.common.series import Series
from processing.errors import ProcessingError
from processing.hifi.analysis.fits import subtract_baseline, subtract_standing_waves
from processing.hifi.analysis.polarisations import coadd, merge_polarisations
from processing.hifi.analysis.scales import to_jansky, to_main_beam_temperature, to_single_sideband_continuum
from processing.hifi.level2.sidebands import to_antenna_temperature
from tests.processing.hifi.examples import CAL, overlay, spectra

MHZ = 4000 + 0.5 * np.arange(2000)
SIGNAL = 10 * np.exp(-(((MHZ - 4300) / 6) ** 2)) + np.random.default_rng(0).normal(0, 0.05, 2000)
TABLE_4 = [482, 497, 489, 474, 497, 474, 489, 482, 580, 569, 531, 522, 559, 531]


def one_kelvin(**meta):
    return to_antenna_temperature(spectra([0.96], meta=meta), CAL)


@pytest.mark.parametrize(("row", "jansky"), list(enumerate(TABLE_4)))
def test_the_jansky_per_kelvin_of_table_4(row, jansky):
    converted = to_jansky(one_kelvin(band=f"{row // 2 + 1}a", polarisation="HV"[row % 2]), CAL)
    assert (converted.flux.item(), converted.unit) == (pytest.approx(jansky, rel=0.01), "Jy")


def test_a_source_as_wide_as_the_beam_has_twice_the_flux_of_a_point():
    assert to_jansky(one_kelvin(hpbw=40.0), CAL, size=40).flux.item() == pytest.approx(2 * 482, rel=0.01)


def test_main_beam_temperature_is_reached_only_once():
    converted = to_main_beam_temperature(one_kelvin(band="2a", polarisation="V"), CAL)
    assert converted.flux.item() == pytest.approx(0.96 / 0.66)
    with pytest.raises(ProcessingError, match="T_MB"):
        to_jansky(converted, CAL)


@pytest.mark.parametrize("windows", [(), ((4.27, 4.33),)])
def test_a_polynomial_baseline_goes_and_the_line_stays(windows):
    block = spectra(SIGNAL + 3 - ((MHZ - 4400) / 300) ** 2)
    assert subtract_baseline(block, degree=2, windows=windows).flux[0, 0] == pytest.approx(SIGNAL, abs=0.01)


def test_two_standing_waves_go_and_the_line_and_the_continuum_stay():
    waves = 0.5 * np.sin(2 * np.pi * MHZ / 97.3) + 0.2 * np.cos(2 * np.pi * MHZ / 151)
    cleaned = subtract_standing_waves(spectra(SIGNAL + 2 + waves), waves=2)
    assert cleaned.flux[0, 0] == pytest.approx(SIGNAL + 2, abs=0.02)


def test_the_image_sidebands_continuum_is_taken_off(tmp_path):
    cal = overlay(tmp_path, hifi_sideband_lo=["1 H 600 0.4"])
    corrected = to_single_sideband_continuum(spectra(SIGNAL + 2 / 0.4), cal)
    assert corrected.flux[0, 0] == pytest.approx(SIGNAL + 2, abs=0.01)


def test_h_and_v_are_added_by_weight_on_the_channels_that_both_have():
    h, v = spectra([1, 1, 1], [4000, 4000.5, 4001]), spectra([5, 5, 5], [4000.5, 4001, 4001.5])
    both = coadd(h.changed(weight=3 * h.weight), v)
    assert (both.frequency.ravel().tolist(), both.flux.ravel().tolist()) == ([4000.5, 4001], [2, 2])
    merged = merge_polarisations({"WBS-H/USB": Series.of([h, h]), "WBS-V/USB": Series.of([v])}, as_map=True).data
    assert [block.flux.ravel().tolist() for block in merged["WBS-HV/USB"]] == [[1, 1], [1, 1], [5, 5]]
    with pytest.raises(ProcessingError, match="share a unit"):
        coadd(h, v.changed(unit="Jy"))
