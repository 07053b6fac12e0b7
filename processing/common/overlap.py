"""The exact area that a quadrilateral shares with each pixel of a grid, for use inside kernels.

Pixel (row, column) spans column - 0.5 to column + 0.5 in x, and likewise in y. Each edge adds the signed
area to its right, row by row, so the cost grows with the outline and no polygon is ever clipped.
"""

import math

import numpy as np

from processing.common.inputs import Array
from processing.compiled import kernel

Corners = tuple[float, float, float, float]
_ROUNDING = 1e-12  # Of a pixel's area: what the edges leave in a pixel that they only pass by.


def overlap_buffers(extent: float) -> tuple[Array, Array]:
    """`pixels` and `areas` for quadrilaterals that span at most `extent` pixels on either axis."""
    size = (math.ceil(extent) + 3) ** 2
    return np.empty(size, np.int64), np.empty(size, np.float64)


@kernel
def quad_overlap(x: Corners, y: Corners, rows: int, columns: int, pixels: Array, areas: Array) -> int:
    """Fill `pixels` (row * columns + column) and `areas` (in pixels), and return how many there are.

    The corners go round in either sense. What lies off the grid is left out, and so is a corner that is NaN.
    """
    left, right, bottom, top = min(x) + 0.5, max(x) + 0.5, min(y) + 0.5, max(y) + 0.5
    if not (right > 0 and left < columns and top > 0 and bottom < rows):
        return 0
    if not math.isfinite(x[0] + x[1] + x[2] + x[3] + y[0] + y[1] + y[2] + y[3]):
        return 0
    column0, row0 = math.floor(left), math.floor(bottom)
    width, height = math.floor(right) - column0 + 1, math.floor(top) - row0 + 1
    stride = width + 1
    if stride * height > len(areas):
        raise ValueError("a quadrilateral is larger than its buffers")
    for cell in range(stride * height):
        areas[cell] = 0.0
    for corner in range(4):
        start, end = corner, (corner + 1) & 3
        x0, x1 = x[start] + 0.5 - column0, x[end] + 0.5 - column0
        _add_edge(x0, y[start] + 0.5 - row0, x1, y[end] + 0.5 - row0, stride, areas)
    count = 0
    for row in range(max(0, -row0), min(height, rows - row0)):
        covered = 0.0
        for column in range(min(width, columns - column0)):
            covered += areas[row * stride + column]
            # Written always and kept only if it counts: a branch here is mispredicted half the time.
            pixels[count], areas[count] = (row0 + row) * columns + column0 + column, abs(covered)
            count += (abs(covered) > _ROUNDING) & (column0 + column >= 0)
    return count


@kernel
def _add_edge(x0: float, y0: float, x1: float, y1: float, stride: int, cells: Array) -> None:
    """Add to each row the differences, from one cell to the next, of the signed area right of an edge."""
    if y0 == y1:
        return
    sign = 1.0
    if y1 < y0:
        x0, y0, x1, y1, sign = x1, y1, x0, y0, -1.0
    slope, lowest, highest = (x1 - x0) / (y1 - y0), min(x0, x1), max(x0, x1)
    enter, below = x0, y0
    for row in range(int(y0), int(y1) + 1):
        above = min(row + 1.0, y1)
        leave = min(max(x0 + (above - y0) * slope, lowest), highest)
        left, right, rise = min(enter, leave), max(enter, leave), sign * (above - below)
        first, last = int(left), int(right)
        for column in range(first, last + 1):
            low, high = max(left, column), min(right, column + 1.0)
            part = rise if first == last else rise * (high - low) / (right - left)
            beyond = part * (0.5 * (low + high) - column)
            cells[row * stride + column] += part - beyond
            cells[row * stride + column + 1] += beyond
        enter, below = leave, above
