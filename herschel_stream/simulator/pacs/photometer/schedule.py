"""What the telescope and the chopper do in each mode. Places are arcseconds along y and z from the target."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline

from herschel_stream.simulator.model import Array
from processing.calibration.pacs_photometer import SAMPLE_SECONDS, PhotometerCalibration

FRAME_SAMPLES = 8  # One chopper cycle, so that a lost frame costs no other.
FRAME_SECONDS = FRAME_SAMPLES * SAMPLE_SECONDS
BLOCK_FRAMES = 48
CALIBRATION_OBCP, CHOPPED_OBCP, STARING_OBCP = 12, 5, 7
_CALIBRATION_FRAMES, _TURN_FRAMES, _SLEW_FRAMES = 6, 6, 2
_SHORTEST_DWELL, _LONGEST_DWELL = 2, 24  # Frames at one dither.
_SETTLING = 0.3  # Seconds at each end of a slew in which the telescope rests.
_POINT_THROW, _SMALL_THROW, _RASTER_THROW = 52.0, 240.0, 360.0
_DITHERS = (-8.5, 0.0, 8.5)  # A third of a pixel more or less than whole ones, in both arrays.


@dataclass(frozen=True)
class Stretch:
    """Frames with one set of counters. `angles` are the chopper's in the two halves of a frame, in degrees."""

    frames: int
    obcp: int
    angles: tuple[float, float] = (0.0, 0.0)
    raster: int = 0
    nod: int = 0
    nod_cycle: int = 0


@dataclass
class Schedule:
    """The knots are the time from the start, the place and the velocity of the field's centre."""

    cal: PhotometerCalibration
    stretches: list[Stretch] = field(default_factory=list)
    knots: list[tuple[float, Array, Array]] = field(default_factory=list)
    frames: int = 0

    @property
    def seconds(self) -> float:
        return self.frames * FRAME_SECONDS

    def add(self, stretch: Stretch) -> None:
        self.stretches.append(stretch)
        self.frames += stretch.frames

    def reach(self, place: ArrayLike, velocity: ArrayLike = (0, 0), after: float = 0.0) -> None:
        self.knots.append((self.seconds + after, np.asarray(place, float), np.asarray(velocity, float)))

    def calibrate(self) -> None:
        chopper = self.cal.chopper()
        self.add(Stretch(_CALIBRATION_FRAMES, CALIBRATION_OBCP, (chopper["cs1"], chopper["cs2"])))

    def path(self) -> CubicHermiteSpline:
        """The place against time, which rests before and after the observation."""
        times, places, velocities = zip(*self.knots, strict=True)
        rest = np.zeros(2)
        return CubicHermiteSpline(
            [-60, *times, self.seconds + 60], [places[0], *places, places[-1]], [rest, *velocities, rest]
        )

    def blocks(self) -> Iterator[list[Stretch]]:
        """Runs of stretches of one procedure, with at most `BLOCK_FRAMES` frames."""
        block: list[Stretch] = []
        for whole in self.stretches:
            for piece in np.array_split(np.arange(whole.frames), math.ceil(whole.frames / BLOCK_FRAMES)):
                full = sum(one.frames for one in block) + len(piece) > BLOCK_FRAMES
                if block and (full or block[0].obcp != whole.obcp):
                    yield block
                    block = []
                block.append(replace(whole, frames=len(piece)))
        yield block


def _science_frames(duration: float) -> int:
    return max(round(duration / FRAME_SECONDS) - 2 * _CALIBRATION_FRAMES, 1)


def _chopped(
    cal: PhotometerCalibration, duration: float, throw: float, pointings: list[tuple[int, int, tuple[float, float]]]
) -> Schedule:
    """Cycles of `pointings`, each a raster counter, a nod and the place at which the first beam looks."""
    schedule = Schedule(cal)
    per_pointing = _science_frames(duration) / len(pointings)
    cycles = math.ceil(per_pointing / (_SLEW_FRAMES + _LONGEST_DWELL * len(_DITHERS)))
    dwell = max(round((per_pointing / cycles - _SLEW_FRAMES) / len(_DITHERS)), _SHORTEST_DWELL)
    degrees = cal.chopper()["magnification"] / 3600
    schedule.calibrate()
    for cycle, (raster, nod, (y, z)) in product(range(1, cycles + 1), pointings):
        schedule.add(Stretch(_SLEW_FRAMES, CHOPPED_OBCP))
        centre = y - cal.to_field("blue", 0, 0, throw / 2 * degrees)[0], z
        schedule.reach(centre, after=-_SETTLING)
        for dither in _DITHERS:
            angles = (dither + throw / 2) * degrees, (dither - throw / 2) * degrees
            schedule.add(Stretch(dwell, CHOPPED_OBCP, angles, raster, nod, cycle))
        schedule.reach(centre, after=_SETTLING)
    schedule.calibrate()
    return schedule


def point_source(cal: PhotometerCalibration, duration: float) -> Schedule:
    """The nod is across the chop, so the source stays on the array in all four beams."""
    half = _POINT_THROW / 2
    return _chopped(cal, duration, _POINT_THROW, [(1, 1, (half, half)), (1, 2, (half, -half))])


def small_source(cal: PhotometerCalibration, duration: float) -> Schedule:
    """The nod is along the chop, and four places put the target on a matrix, clear of the gaps, and fill those."""
    first, second = (
        cal.to_field("blue", 0, 0, side * _SMALL_THROW * cal.chopper()["magnification"] / 7200) for side in (1, -1)
    )
    places = [(23.0, -20.0), (31.0, -12.0), (26.0, 12.0), (28.5, 20.0)]
    pointings = [
        (raster, nod, (y + shift[0], z + shift[1]))
        for raster, (y, z) in enumerate(places, 1)
        for nod, shift in ((1, (0.0, 0.0)), (2, first - second))
    ]
    return _chopped(cal, duration, _SMALL_THROW, pointings)


def raster(cal: PhotometerCalibration, duration: float) -> Schedule:
    """5 x 3 places without a nod."""
    places = [(22.0 * column + 7 * line, 26.0 * line + 5 * column) for line in range(-1, 2) for column in range(-2, 3)]
    return _chopped(cal, duration, _RASTER_THROW, [(number, 0, place) for number, place in enumerate(places, 1)])


def scan(
    cal: PhotometerCalibration, duration: float, speed: float, angle: float, cover: tuple[float, float] | None = None
) -> Schedule:
    """Legs at `angle` degrees from y toward z. To `cover` a length and a width, it takes as long as it must."""
    length, width = cover or (side := min(max(22 * math.sqrt(duration), 240), 1200), side)
    leg = math.ceil(length / speed / FRAME_SECONDS)
    legs = max(round((_science_frames(duration) - _TURN_FRAMES) / (leg + _TURN_FRAMES)), 2)
    legs = max(legs, math.ceil(width / 50)) if cover else legs
    lines = min(legs, max(math.ceil(width / 20), 2))
    along = np.array([math.cos(math.radians(angle)), math.sin(math.radians(angle))])
    across, half = np.array([-along[1], along[0]]) * min(width / lines, 50), leg * FRAME_SECONDS / 2
    schedule = Schedule(cal)
    schedule.calibrate()
    for number in range(legs):
        sweep, line = divmod(number, lines)
        middle, velocity = across * (line - (lines - 1) / 2) * (-1) ** sweep, along * speed * (-1) ** number
        if number == 0:
            schedule.reach(middle - velocity * (half + _TURN_FRAMES * FRAME_SECONDS / 2))
        schedule.add(Stretch(_TURN_FRAMES, STARING_OBCP))
        schedule.reach(middle - velocity * half, velocity)
        schedule.add(Stretch(leg, STARING_OBCP, raster=number + 1))
        schedule.reach(middle + velocity * half, velocity)
    schedule.add(Stretch(_TURN_FRAMES, STARING_OBCP))
    schedule.reach(middle + velocity * (half + _TURN_FRAMES * FRAME_SECONDS / 2))
    schedule.calibrate()
    return schedule
