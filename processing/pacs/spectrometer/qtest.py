"""Dixon's Q-test on timelines, one in each row of an array.

A timeline is a chain of groups: samples that saw the same thing. Each group closes into a ring, so that every
sample has a neighbour `before` and `after` it, and no difference spans a move of a mechanism.
"""

import numpy as np

from processing.common.inputs import Array
from processing.compiled import kernel

EVENT, STRONG_STEP = 1, 2
_TREND_ROUNDS = 3
_TREND_SCALE = 5.0  # Median absolute differences at which one has half its weight in the trend.


def ring_neighbours(starts: Array, count: int) -> tuple[Array, Array]:
    """The sample before and after each of `count`, in groups that begin at `starts`."""
    before, after, ends = np.arange(count) - 1, np.arange(count) + 1, np.append(starts[1:], count) - 1
    before[starts], after[ends] = ends, starts
    return before, after


def differences(values: Array, before: Array, index: Array) -> Array:
    """d1[i] = s[i] − s[i − 1], less the drift of the response. `index` is each sample's time, in ramps."""
    d1, lag = values - values.take(before, axis=1), (index - index[before]).astype(np.float32)
    rates = np.sort(d1 / lag, axis=1)[:, d1.shape[1] // 2]
    scales = np.sort(np.abs(d1 - rates[:, None] * lag), axis=1)[:, d1.shape[1] // 2]
    time = (index + index[before]) / 2
    _remove_trend(d1, values, lag, (time - time.mean()).astype(np.float32), rates, scales * _TREND_SCALE)
    return np.asarray(d1)


@kernel
def _remove_trend(d1: Array, values: Array, lag: Array, time: Array, rates: Array, scales: Array) -> None:
    """Fit d1 = s × lag × (a + b t) with Cauchy weights, and subtract it in place."""
    for row in range(len(d1)):
        a, b, scale = rates[row] / (np.abs(values[row]).mean() + 1e-30), 0.0, scales[row] ** 2
        for _ in range(_TREND_ROUNDS):
            xx = xt = tt = xd = td = 0.0
            for i in range(len(lag)):
                x = values[row, i] * lag[i]
                weighted = x / (scale + (d1[row, i] - x * (a + b * time[i])) ** 2)
                xx, xt, tt = xx + weighted * x, xt + weighted * x * time[i], tt + weighted * x * time[i] ** 2
                xd, td = xd + weighted * d1[row, i], td + weighted * d1[row, i] * time[i]
            determinant = xx * tt - xt * xt
            if determinant > 1e-9 * xx * tt:
                a, b = (xd * tt - td * xt) / determinant, (td * xx - xd * xt) / determinant
        for i in range(len(lag)):
            d1[row, i] -= values[row, i] * lag[i] * (a + b * time[i])


def contrast(values: Array, width: int, low: int, high: int, stride: int) -> Array:
    """The largest Q of each value in a box of `width` that slides by `stride`, with its sign.

    With the `low` lowest and `high` highest of a box set aside, Q is a value's gap to the rest over their range.
    A timeline that is shorter than the box has fewer set aside, in proportion.
    """
    count = values.shape[1]
    if count < width:
        width, low, high = count, low * count // width, high * count // width
    starts = np.unique(np.append(np.arange(0, count - width, min(stride, width)), count - width))
    boxes = values.take(starts[:, None] + np.arange(width), axis=1)
    boxes.sort(axis=-1)
    return _largest_q(values, starts, width, boxes[..., low].copy(), boxes[..., -1 - high].copy())


@kernel
def _largest_q(values: Array, starts: Array, width: int, lows: Array, highs: Array) -> Array:
    largest = np.zeros_like(values)
    for row in range(len(values)):
        for box, start in enumerate(starts):
            low, high = lows[row, box], highs[row, box]
            if high > low:
                scale = np.float32(1 / (high - low))
                boxed, best = values[row, start : start + width], largest[row, start : start + width]
                for i in range(width):
                    q = (boxed[i] - min(max(boxed[i], low), high)) * scale
                    best[i] = q if abs(q) > abs(best[i]) else best[i]
    return largest


@kernel
def apply_rules(q1: Array, q2: Array, before: Array, after: Array, t0: float, t1: float, t2: float, t3: float) -> Array:
    """EVENT where one of the four rules holds, and STRONG_STEP where the rule of steps holds above `t0`."""
    found = np.zeros(q1.shape, np.uint8)
    for row in range(len(q1)):
        first, second, events = q1[row], q2[row], found[row]
        for i in range(len(first)):
            own, following = abs(first[i]), abs(first[after[i]])
            if max(own, following) <= min(t0, t1):
                continue
            left, middle, right = second[before[i]], second[i], second[after[i]]
            strongest = own > t0 and abs(first[before[i]]) <= t0 and not events[before[i]]
            spike = max(own, following) > t1 and left * right < 0 and _both_over(left, right, t2, t3)
            jump = own > t1 and left * middle > 0 and _both_over(left, middle, t2, t3)
            events[i] = (
                STRONG_STEP if jump and own > t0 and min(abs(left), abs(middle)) > t2 else strongest | spike | jump
            )
        for i in range(len(first)):
            if not events[i] and events[before[i]] and events[after[i]]:
                events[i] = EVENT
    return found


@kernel
def _both_over(one: float, other: float, larger: float, smaller: float) -> bool:
    return max(abs(one), abs(other)) > larger and min(abs(one), abs(other)) > smaller
