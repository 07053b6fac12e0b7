import numpy as np
import pytest

from tests.processing.hifi.lines import columns, fit_line, line_free

MODE = "HifiPointModeDBS"


@pytest.mark.parametrize(("seed", "band"), [(0, "1b"), (1, "1b"), (2, "3a"), (3, "7b")])
def test_lines_come_back_to_3_percent_and_300_khz_with_no_flag(observed, seed, band):
    run = observed(MODE, seed=seed, options={"band": band})
    assert run.flags() == set()
    assert run.summary.flags == {}
    for line in run.truth["lines"]:
        for chain in ("WBS-H", "WBS-V"):
            peak, noise, offset = fit_line(run.product(level="2.5", chain=chain, sideband=line["sideband"]), line)
            assert abs(peak - line["peak"]) < 0.03 * line["peak"] + noise
            assert abs(offset) < 0.3 + (noise / line["peak"] * line["fwhm_ghz"] * 1e3 if band == "7b" else 0)


def test_noise_is_that_of_the_radiometer_equation_and_the_error_says_so(observed):
    run = observed(MODE, seed=0, options={"band": "1b"})
    product = run.product(level="2.5", chain="WBS-H", sideband="USB")
    _, flux, error, _ = columns(product)
    free = line_free(product, run.truth)
    # A receiver of 80 K, a sideband gain of 0.5, and as long on the reference as on the source.
    expected = np.sqrt(2) * 80 / (0.96 * 0.5) / np.sqrt(1.6e6 * product.meta["EXPOSURE"])
    assert flux[free].std() == pytest.approx(expected, rel=0.15)
    assert ((flux - flux[free].mean()) / error)[free].std() == pytest.approx(1, abs=0.05)
    assert flux[free].mean() == pytest.approx(2 * run.truth["continuum"], rel=0.03)


def test_system_temperature_is_that_of_the_receiver(observed):
    measures = observed(MODE, seed=0, options={"band": "1b"}).manifest()["measures"]["WBS-V"]
    assert measures["system_temperature_kelvin"] == pytest.approx(80, rel=0.04)
    assert measures["resolution_mhz"] == pytest.approx(1.1, rel=0.02)


@pytest.mark.parametrize(
    "faults",
    [
        {
            "mixer-current": "FPU_MIXER_CURRENT",
            "mixer-voltage": "FPU_MIXER_VOLTAGE",
            "magnet-current": "FPU_MIXER_MAGNET_CURRENT",
            "chopper": "FPU_CHOPPER",
            "lna": "FPU_LNA",
            "hot-load": "FPU_HOT_LOAD",
            "comb-spike": "WBS_COMB_SPIKES",
            "bad-zero": "WBS_BAD_ZERO",
            "frequency-drift": "FREQUENCY_DRIFT",
        },
        {
            "mixer-current-variance": "FPU_MIXER_CURRENT_VARIANCE",
            "magnet-resistance": "FPU_MIXER_MAGNET_RESISTANCE",
            "diplexer-resistance": "FPU_DIPLEXER_RESISTANCE",
            "cold-load": "FPU_COLD_LOAD",
            "level-temp": "FPU_LEVEL_TEMP",
            "comb-missing-line": "WBS_COMB_MISSED_LINES",
            "saturated-pixels": "WBS_SATURATED",
            "chopper-pattern": "CHOPPER_PATTERN",
        },
        {"no-attitude": "POINTFAIL", "dropped-packet": "UNPAIRED_SPECTRA"},
    ],
)
def test_each_fault_raises_its_flag_and_the_lines_survive(observed, faults):
    run = observed(MODE, seed=4, duration=40, faults=list(faults))
    assert run.flags() >= set(faults.values())
    assert "STEP_FAILED" not in run.flags()
    for line in run.truth["lines"]:
        peak, noise, offset = fit_line(run.product(level="2.5", chain="WBS-H", sideband=line["sideband"]), line)
        assert abs(peak - line["peak"]) < 0.03 * line["peak"] + noise
        assert abs(offset) < 0.3


def test_without_an_orbit_the_product_does_not_claim_the_lsr(observed):
    run = observed(MODE, duration=20, faults=["no-orbit", "no-comb"])
    assert run.flags() >= {"NO_VELOCITY", "WBS_NO_COMB"}
    assert run.product(level="2.5", chain="WBS-H", sideband="USB").meta["SPECSYS"] == "TOPOCENT"


def test_without_load_temperatures_there_is_a_flag_and_no_spectrum(observed):
    run = observed(MODE, duration=20, faults=["no-housekeeping"])
    assert run.flags() >= {"NO_HOUSEKEEPING", "TSYS"}
    assert run.manifest()["products"] == []
