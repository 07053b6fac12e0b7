"""Split the mirror's timeline into scans where it turns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from processing.calibration.spire import MIRROR_SPEED
from processing.common.inputs import Array
from processing.spire.mirror.timeline import MirrorTimeline

_HOLE_SECONDS = 0.05  # Up to this, a straight line between two samples errs by under 20 nm.
_SPEED_TOLERANCE = 0.1  # Across a hole, a mirror that is slower than this has stopped or turned.


@dataclass(frozen=True)
class Scans:
    """`rows` has each scan's `start`, `end` and `direction` (1 is forward), and the status at zero path difference.

    `holes` are the start and end of each silence of the encoder, and `spans` those of each block. All are in seconds.
    """

    rows: dict[str, Array]
    holes: Array
    spans: Array


def find_scans(blocks: Iterable[MirrorTimeline], zpd: float, reach: float) -> Scans:
    """The stretches of one direction that pass from `reach` before `zpd` to as far behind it, in cm of travel."""
    stretches: list[Array] = []  # Rows of: direction, first time, last time, first position, last position.
    holes, spans, status = [], [], []
    time, position = np.zeros(0), np.zeros(0)
    for block in blocks:
        time, position = np.append(time[-1:], block.time), np.append(position[-1:], block.position)
        spans.append(block.time[[0, -1]])
        status.append(block.status)
        seconds, way = np.diff(time), np.diff(position)
        silent = seconds > _HOLE_SECONDS
        holes.append(np.column_stack([time[:-1], time[1:]])[silent])
        steady = np.abs(np.abs(way) - MIRROR_SPEED * seconds) < _SPEED_TOLERANCE * MIRROR_SPEED * seconds
        direction = np.sign(way) * (steady | ~silent)
        turns = np.flatnonzero(np.diff(direction, prepend=np.nan, append=np.nan))
        first, last = turns[:-1], turns[1:]
        found = np.column_stack([direction[first], time[first], time[last], position[first], position[last]])
        if len(found) and stretches and stretches[-1][0] == found[0, 0]:
            found[0, [1, 3]] = stretches.pop()[[1, 3]]
        stretches += [*found[:-1][_passes(found[:-1], zpd, reach)], *found[-1:]]
    table = np.reshape(stretches, (-1, 5))
    direction, start, end, origin, goal = table[_passes(table, zpd, reach)].T
    crossing = start + (end - start) * (zpd - origin) / (goal - origin)
    rows = _status_at(crossing, {name: np.concatenate([one[name] for one in status]) for name in status[0]})
    rows |= {"time": crossing, "start": start, "end": end, "direction": direction.astype(np.int8)}
    return Scans(rows, np.concatenate(holes), np.array(spans))


def _passes(stretches: Array, zpd: float, reach: float) -> Array:
    ends = stretches[:, 3:]
    return np.asarray((stretches[:, 0] != 0) & (ends.min(axis=1) < zpd - reach) & (ends.max(axis=1) > zpd + reach))


def _status_at(times: Array, status: dict[str, Array]) -> dict[str, Array]:
    """That of the nearest frame, but temperatures come from the frames that have some."""
    nearest = np.rint(np.interp(times, status["time"], np.arange(len(status["time"])))).astype(int)
    rows = {name: column[nearest] for name, column in status.items()}
    if (measured := status.get("measured", np.zeros(1, bool))).any():
        known = status["time"][measured]
        rows["temperatures"] = np.column_stack([np.interp(times, known, t) for t in status["temperatures"][measured].T])
    return {**rows, "measured": np.full(len(times), measured.any())}
