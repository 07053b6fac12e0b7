"""What the instrument and the telescope are told to do, integration by integration. All times are nominal."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from herschel_stream.simulator.model import Array

COMB, HOT_COLD, ATTENUATORS = 6004, 6005, 6613
THROW_GHZ = 0.095  # Nominal: the period of the standing wave, which then cancels.
CALIBRATION_SECONDS = 600  # Between load measurements.
GAP_SECONDS = 1  # Between blocks, and far shorter than a real slew.
STEP_SECONDS = 0.75  # Between the points of a raster.
_SETTLING_SECONDS = 0.26  # The telescope holds its course for an attitude sample on each side of a leg.


@dataclass(frozen=True)
class Switching:
    """The types of its blocks, and the cycle of four frames: the chopper's `views`, and which have the LO `thrown`."""

    on: int
    off: int | None
    views: tuple[str, ...]
    thrown: tuple[bool, ...] = (False,) * 4
    nods: bool = False

    @property
    def is_total_power(self) -> bool:
        return len(set(self.views)) == 1 and not any(self.thrown)


DBS = Switching(6031, 6032, ("LEFT", "CENTER", "CENTER", "LEFT"), nods=True)
FAST_DBS = Switching(6042, 6043, ("LEFT", "CENTER", "LEFT", "CENTER"), nods=True)
POSITION = Switching(6022, 6021, ("CENTER",) * 4)
FREQUENCY = Switching(6038, 6039, ("CENTER",) * 4, (False, True, True, False))
LOAD_CHOP = Switching(6035, 6036, ("COLD", "CENTER", "CENTER", "COLD"))


@dataclass(frozen=True)
class Stop:
    """A place in arcseconds from the target, as east + north × i. The telescope moves by `sweep` while it is there."""

    place: complex = 0j
    sweep: complex = 0j
    line: int = 0
    column: int = 0


OFF_POSITION = Stop(1800j)


@dataclass(frozen=True)
class Integration:
    """`view` is a chopper position, or ZERO or COMB. `centred` is the position that looks at `stop`. `lo` is in GHz."""

    block: int
    place: int
    bbtype: int
    start: float
    end: float
    view: str
    buffer: int
    centred: str
    lo: float
    stop: Stop

    @property
    def time(self) -> float:
        return (self.start + self.end) / 2

    @property
    def chopper(self) -> str:
        return "COLD" if self.view in ("ZERO", "COMB") else self.view


@dataclass
class Schedule:
    """`course` has the telescope's turning points: the time, the place, and the chopper position that looks there."""

    time: float
    seconds: float
    switching: Switching
    lo: float
    integrations: list[Integration] = field(default_factory=list)
    course: list[tuple[float, complex, str]] = field(default_factory=list)
    calibrated: float = -np.inf
    _block: int = 0
    _place: int = 0

    def _integrate(
        self, bbtype: int, view: str, buffer: int, thrown: bool, stop: Stop, centred: str = "CENTER"
    ) -> None:
        end, lo = self.time + self.seconds, self.lo + thrown * THROW_GHZ
        self.integrations.append(
            Integration(self._block, self._place, bbtype, self.time, end, view, buffer, centred, lo, stop)
        )
        self.time, self._place = end, self._place + 1

    def _close(self) -> None:
        self.time, self._block, self._place = float(np.ceil(self.time)) + GAP_SECONDS, self._block + 1, 0

    def _internal(self, bbtype: int, views: list[str], throws: tuple[bool, ...] = (False,)) -> None:
        for thrown in throws:
            for view in views:
                self._integrate(bbtype, view, 1 if view == views[0] else 2, thrown, Stop())
        self._close()

    def attenuators(self) -> None:
        self._internal(ATTENUATORS, ["HOT", "HOT"])

    def comb(self) -> None:
        self._internal(COMB, ["ZERO", "COMB"])
        self.calibrated = self.time

    def loads(self) -> None:
        self._internal(HOT_COLD, ["HOT", "COLD", "COLD", "HOT"], tuple(sorted(set(self.switching.thrown))))

    def calibrate(self, when_due: bool = False) -> None:
        if not when_due or self.time - self.calibrated > CALIBRATION_SECONDS:
            self.comb()
            self.loads()

    def science(self, bbtype: int, stops: list[Stop], frames: int) -> None:
        """A block with so many frames at each stop. An OFF nod has the stop in the other beam."""
        cycle = list(zip(self.switching.views, self.switching.thrown, strict=True))
        centred = "LEFT" if self.switching.nods and bbtype == self.switching.off else "CENTER"
        for number, stop in enumerate(stops):
            self.time += STEP_SECONDS if number and not stop.sweep else 0
            start, sweep = self.time, stop.sweep / frames
            for frame in range(frames):
                view, thrown = phase = cycle[self._place % 4]
                part = Stop(stop.place + sweep * (frame - (frames - 1) / 2), sweep, stop.line, stop.column)
                self._integrate(bbtype, view, 1 if phase == cycle[0] else 2, thrown, part, centred)
            ends = [start - _SETTLING_SECONDS] if not (number and stop.sweep) else []
            ends += [self.time + _SETTLING_SECONDS] if number == len(stops) - 1 or not stop.sweep else []
            middle = (start + self.time) / 2
            self.course += [(time, stop.place + sweep * (time - middle) / self.seconds, centred) for time in ends]
        self._close()

    @cached_property
    def _starts(self) -> Array:
        return np.array([one.start for one in self.integrations])

    def index_at(self, times: Array) -> Array:
        """The integration under way, or else the last before. Ask only once the schedule is whole."""
        return np.asarray((np.searchsorted(self._starts, times, "right") - 1).clip(0))
