import numpy as np
import pytest
from astropy import units
from astropy.time import Time

import herschel_stream
from herschel_stream.simulator.spacecraft import TAI_MINUS_OBT
from tests.processing.pacs.photometer.photometry import measure, offsets, scatter_over_error, source_errors

MODES = ["PacsPhotoPointSource", "PacsPhotoSmallSource", "PacsPhotoRaster", "PacsPhotoScanMap"]
SHORT = {"duration": 20}


def assert_sources_come_back(run, bands=("blue", "red")):
    for band in bands:
        flux, position = source_errors(run, band).T
        assert np.abs(flux).max() < 0.03
        assert position.max() < 0.5


@pytest.mark.parametrize("mode", MODES)
def test_sources_come_back_with_nominal_calibration(observed, mode):
    run = observed(mode, **SHORT)
    assert_sources_come_back(run)
    assert run.flags() == set()


@pytest.mark.parametrize("mode", MODES)
def test_sources_come_back_with_flight_calibration(observed, flight, mode):
    run = observed(mode, seed=3, calibration=flight, options={"band": "green"}, **SHORT)
    assert_sources_come_back(run, ("green", "red"))
    assert run.flags() == set()
    used = {entry["file"] for entry in run.manifest()["provenance"]["calibration"]}
    assert {"PCalPhotometer_Responsivity_FM_v6.fits", "PCalPhotometer_ArrayInstrument_FM_v6.fits"} <= used
    assert "PCalPhotometer_Responsivity_FM_v5.fits" not in used


@pytest.mark.parametrize("mode", MODES)
def test_the_error_map_matches_the_scatter_of_an_empty_sky(observed, mode):
    run = observed(mode, options={"flux": 0}, **SHORT)
    assert [scatter_over_error(run, band) for band in ("blue", "red")] == pytest.approx([1, 1], abs=0.2)


def test_scan_and_cross_scan_become_one_map(observed):
    run = observed("PacsPhotoScanMap", **SHORT)
    parts = [run.product(index, level="2", chain="red", kind="image") for index in (0, 1)]
    both = run.product(level="2.5", chain="red")
    assert both["coverage"].sum().value == pytest.approx(sum(part["coverage"].sum().value for part in parts))
    assert [both.meta["OBSID001"], both.meta["OBSID002"]] == [one["obsid"] for one in run.truths]
    assert both["image"].unit == both["error"].unit == units.Jy / units.pix


@pytest.mark.parametrize(
    "options", [{"averaging": False, "readout": "ddcs"}, {"xy_stage": True, "gain": "low", "deselect": 4}], ids=str
)
def test_sources_come_back_in_other_settings_of_the_instrument(observed, options):
    run = observed("PacsPhotoPointSource", options=options, **SHORT)
    assert_sources_come_back(run)
    assert run.flags() == set()
    blind = run.product(kind="frames", chain="blue")["mask"][0] & 1
    assert blind.sum() == blind[:, :4].sum() == 32 * options.get("deselect", 0)


def test_a_fast_scan_keeps_the_cores_of_its_sources(observed):
    assert_sources_come_back(observed("PacsPhotoScanMap", duration=60, options={"speed": 60}))


def test_the_block_table_and_the_trend_say_what_was_observed(observed):
    run = observed("PacsPhotoPointSource", **SHORT)
    status, trend = (run.product(kind=kind, chain="red") for kind in ("status", "trend"))
    blocks = status["blocks"]
    assert blocks["calibration"].tolist() == [True, False, False, False, False, True]
    assert blocks["nod"].tolist() == [0, 0, 1, 0, 2, 0]
    assert (blocks["first"][1:] == blocks["last"][:-1] + 1).all()
    assert trend["cs2_temperature"].to_value("K") == pytest.approx([60, 60], abs=0.01)
    assert trend["chop_frequency"].to_value("Hz") == pytest.approx([1.25, 1.25], rel=1e-4)
    assert np.median(trend["DCs"].to_value("V")) == pytest.approx(20 * 1e-3, rel=0.12)
    assert status["raw"]["signal"].shape == (2 * blocks["samples"].sum() // 8, 32)


def test_each_sample_has_the_utc_of_its_on_board_time(observed):
    samples = observed("PacsPhotoPointSource", **SHORT).product(kind="status", chain="red")["status"]
    tai = Time("1958-01-01", scale="tai") + samples["time"] + TAI_MINUS_OBT * units.s
    assert samples["utc"].to_value("s") == pytest.approx(tai.unix, abs=1e-3, rel=0)


def test_shifted_dithers_add_up_to_four_narrow_beams(observed):
    run = observed("PacsPhotoPointSource", **SHORT)
    shifted = np.nan_to_num(run.product(kind="dithered", chain="blue")["signal"].value)
    single = run.product(kind="frames", chain="blue")["signal"].value
    assert np.ptp(shifted) > 0.75 * np.ptp(single)  # Sharing a value between two pixels widens a beam a little.
    assert np.ptp(single.mean(axis=0)) < 0.5 * np.ptp(single)


@pytest.mark.parametrize("pattern", ["*MAPR*", "hpacs1342224909*"])
def test_a_reobserved_archive_map_gives_its_brightest_source(observed, real_data, flight, pattern):
    (path,) = (real_data / "herschel" / "products").glob(pattern)
    archive = herschel_stream.open(path)
    coverage = archive["coverage"].value
    deep = coverage > 0.3 * np.percentile(coverage[coverage > 0], 90)
    y, x = np.unravel_index(np.argmax(archive["image"].value * deep), deep.shape)
    place = archive.wcs.pixel_to_world_values(x, y)
    run = observed("PacsPhotoScanMap", sky=path, calibration=flight, **SHORT)
    again = run.product(level="2.5", chain="red")
    assert measure(again, *place, 12)[0] == pytest.approx(measure(archive, *place, 12)[0], rel=0.05)

    def centroid(product):
        east, north = offsets(product, *place)
        inside = np.hypot(east, north) < 12
        return np.average([east[inside], north[inside]], 1, product["image"].value[inside])

    assert np.hypot(*centroid(again) - centroid(archive)) < 1
    assert run.flags() == set()
