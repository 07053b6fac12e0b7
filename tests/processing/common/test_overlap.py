import numpy as np
import pytest
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from processing.common.overlap import overlap_buffers, quad_overlap
from processing.common.sky_grid import SkyGrid
from processing.errors import ProcessingError

SHAPE = (6, 7)


def overlap_image(x, y):
    pixels, areas = overlap_buffers(12)
    count = quad_overlap(tuple(map(float, x)), tuple(map(float, y)), *SHAPE, pixels, areas)
    return np.bincount(pixels[:count], areas[:count], SHAPE[0] * SHAPE[1]).reshape(SHAPE)


def clipped_area(polygon, row, column):
    """Sutherland-Hodgman clipping and the shoelace formula."""
    for axis, centre, sign in [(0, column, 1), (0, column, -1), (1, row, 1), (1, row, -1)]:
        kept = []
        for a, b in zip(polygon, polygon[1:] + polygon[:1], strict=True):
            depth_a, depth_b = 0.5 - sign * (a[axis] - centre), 0.5 - sign * (b[axis] - centre)
            kept += [a] if depth_a >= 0 else []
            kept += [a + (b - a) * depth_a / (depth_a - depth_b)] if (depth_a < 0) != (depth_b < 0) else []
        polygon = kept
    return abs(sum(a[0] * b[1] - a[1] * b[0] for a, b in zip(polygon, polygon[1:] + polygon[:1], strict=True))) / 2


@settings(deadline=None)
@given(st.floats(-2, 8), st.floats(-2, 8), st.floats(0.05, 4), st.floats(0, 7), st.sampled_from([1, -1]))
def test_overlap_equals_polygon_clipping(x, y, radius, angle, sense):
    angles, radii = angle + sense * np.array([0, 1.4, 3.1, 4.9]), radius * np.array([1, 0.8, 1, 0.9])
    corners = np.column_stack([x + radii * np.cos(angles), y + radii * np.sin(angles)])
    expected = [[clipped_area(list(corners), row, column) for column in range(SHAPE[1])] for row in range(SHAPE[0])]
    np.testing.assert_allclose(overlap_image(*corners.T), expected, atol=1e-10)


def test_a_square_on_the_pixel_edges_touches_no_neighbour():
    image = overlap_image([0.5, 2.5, 2.5, 0.5], [1.5, 1.5, 2.5, 2.5])
    assert np.argwhere(image).tolist() == [[2, 1], [2, 2]]
    assert image.sum() == 2


def test_an_unknown_corner_covers_nothing():
    assert not overlap_image([1, np.nan, 2, 1], [1, 1, 2, 2]).any()


def test_grid_pixels_agree_with_its_wcs_across_zero_right_ascension():
    grid = SkyGrid.covering(0.01, 70.0, 3.0, [-500, 300], [-200, 400])
    ra, dec = np.array([359.8, 0.2]), np.array([69.97, 70.1])
    np.testing.assert_allclose(grid.pixels(ra, dec), WCS(grid.cards()).world_to_pixel_values(ra, dec), atol=1e-7)
    assert grid.shape == (201, 268)


def test_a_grid_too_large_for_memory_is_refused():
    with pytest.raises(ProcessingError, match="too large"):
        SkyGrid.covering(0, 0, 0.01, [-500, 500], [-500, 500])
