import numpy as np
import pytest
from astropy.wcs import WCS

from processing.common.flags import NoResult
from processing.errors import ParameterError, ProcessingError
from processing.hifi.level25.cubes import SkyGrid
from processing.hifi.level25.deconvolution import Equations, deconvolve, solve
from processing.hifi.level25.folding import fold
from processing.hifi.level25.gridding import Gridder
from processing.hifi.level25.stitching import stitch
from processing.hifi.spectra import Mask
from tests.processing.hifi.examples import CAL, chain, names, spectra

LOWER, UPPER = [1] * 8, [9, 3, 3, 3, 1.5, 3, 3, 3]


def overlapping(gap=2):
    """Two subbands of 8 channels, the upper one first, which starts `gap` channels above the other."""
    return spectra([[UPPER, LOWER]], 4000 + 0.5 * (np.arange(8) + np.array([[gap], [0]])))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 1, 1, 1, 1, 3, 1.5, 3, 3, 3]),
        ({"variant": "crossoverPoints"}, [1, 1, 1, 1, 1, 1, 1.5, 3, 3, 3]),
        ({"variant": "splitPoints", "split_points": (4001.5, 6000)}, [1, 1, 1, 3, 3, 3, 1.5, 3, 3, 3]),
        ({"variant": "average"}, [1, 1, 5, 2, 2, 2, 1.25, 2, 3, 3]),
    ],
)
def test_the_four_ways_to_stitch(options, expected):
    stitched = stitch(overlapping(), **options)
    assert stitched.flux[0, 0].tolist() == expected
    assert stitched.frequency[0, 0].tolist() == (4000 + 0.5 * np.arange(10)).tolist()


def test_a_masked_channel_gives_way_to_the_other_subband_and_a_gap_has_no_channels():
    stitched = stitch(overlapping().masked(np.array([[False], [True]]), Mask.SPUR))
    assert (stitched.flux[0, 0].tolist(), stitched.mask[0, 0].tolist()) == ([1, 1, *UPPER], [128] * 2 + [0] * 8)
    assert stitch(overlapping(100)).flux[0, 0].tolist() == LOWER + UPPER
    with pytest.raises(ParameterError, match="split_points"):
        stitch(overlapping(), variant="splitPoints")


@pytest.mark.parametrize("throw", [60.0, -60.0, 47.3])
def test_a_folded_line_keeps_its_place_and_height_between_two_echoes(throw):
    mhz = 4000 + 0.5 * np.arange(1000)

    def line(offset):
        return np.exp(-(((mhz - 4250 - offset) / 8) ** 2))

    folded = fold(spectra(line(0) - line(-throw), throw=throw))
    seen = folded.mask[0, 0] == 0
    assert folded.flux[0, 0, seen] == pytest.approx((line(0) - (line(throw) + line(-throw)) / 2)[seen], abs=1e-3)
    assert (~seen).sum() == np.ceil(abs(throw) / 0.5)
    assert folded.error == pytest.approx(0.5**0.5)
    assert fold(spectra(line(0)), throw=60, shift=True).frequency[0, 0, 0] == 4030
    with pytest.raises(ProcessingError, match="throw"):
        fold(spectra(line(0)))


def test_gridding_is_the_papers_equation_7_with_masked_channels_at_zero_weight():
    random = np.random.default_rng(0)
    (x, y), (flux, error) = random.uniform(-1, 3, (2, 12)), random.uniform(1, 2, (2, 12, 70))
    mask = np.uint16(128) * ((random.random((12, 70)) < 0.2) | (np.arange(70) == 3))
    gridder = Gridder((4, 6), 70, 0.4, 1.2)
    for rows in (slice(5), slice(5, 12)):
        gridder.add(x[rows], y[rows], np.where(mask, np.nan, flux)[rows], error[rows], mask[rows])
    image, noise, flag = gridder.cube(np.arange(70))
    dy, dx = np.mgrid[:4, :6][..., None] - np.array([y, x])[:, None, None]
    kernel = np.exp(-(dx**2 + dy**2) / (2 * 0.4**2)) * (np.abs(dx) <= 1.2) * (np.abs(dy) <= 1.2)
    weight = kernel * (mask == 0).T[:, None, None]
    total = np.where(weight.any(axis=-1), weight.sum(axis=-1), np.nan)
    np.testing.assert_allclose(image, (weight * flux.T[:, None, None]).sum(axis=-1) / total, rtol=1e-5)
    np.testing.assert_allclose(noise, np.linalg.norm(weight * error.T[:, None, None], axis=-1) / total, rtol=1e-5)
    assert np.array_equal(flag, np.isnan(total) * np.where(kernel.any(axis=-1), 128, 4))


@pytest.mark.parametrize(("ra", "dec", "angle"), [(83.8, -5.4, 0), (0.001, 75, 0), (200, -60, 40)])
def test_the_grid_is_that_of_its_own_header_and_of_wcslibs_gls(ra, dec, angle):
    grid, x, y = SkyGrid(ra, dec, 0.01, angle), np.array([0.0, 9, 2]), np.array([0.0, 1, 30])
    cards = grid.cards(np.array([4, 5]))
    world = WCS(cards).pixel_to_world_values(x, y)
    assert np.array(grid.pixels(*world)) == pytest.approx(np.array([x - 4, y - 5]), abs=1e-6)
    legacy = {**cards, "CTYPE1": "RA---GLS", "CTYPE2": "DEC--GLS", "CRVAL2": dec, "CRPIX1": 5, "CRPIX2": 6}
    assert np.array(WCS(legacy, fix=False).pixel_to_world_values(x, y)) == pytest.approx(np.array(world), abs=1e-8)


def test_conjugate_gradients_find_the_solution_of_the_normal_equations():
    random, size, count = np.random.default_rng(0), 12, 40
    e = Equations(*random.integers(0, size - 1, (2, count)), *random.uniform(0.2, 1, (4, count)))
    design, rows = np.zeros((count, size)), np.arange(count)
    for column, value in ((e.own, 1), (e.image, e.ratio * (1 - e.part)), (e.image + 1, e.ratio * e.part)):
        design[rows, column] += value
    level = np.median(e.value / (1 + e.ratio))
    expected = np.linalg.solve(
        (design.T * e.weight) @ design + 0.1 * np.eye(size), design.T @ (e.weight * e.value) + 0.1 * level
    )
    sky, converged = solve(e, size, 0.1, 1e-10, 100)
    assert (sky, converged) == (pytest.approx(expected), True)


def test_a_scan_that_cannot_be_solved_is_flagged():
    mhz = 4000 + 0.5 * np.arange(200)
    tunings = [
        spectra(np.cos(mhz * lo), lo * 1e3 + mhz, lo=lo, meta={"axis": "sky"}) for lo in (600.0, 600.021, 600.05)
    ]
    assert names(deconvolve(chain(*tunings)[0], CAL)) == []
    assert names(deconvolve(chain(*tunings)[0], CAL, iterations=1)) == ["DECONVOLUTION"]
    with pytest.raises(NoResult, match="2 usable tunings"):
        deconvolve(chain(*tunings[:2])[0], CAL)
