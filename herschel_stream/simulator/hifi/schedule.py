"""What the instrument is told to do, integration by integration."""

from dataclasses import dataclass, field

import numpy as np

from herschel_stream.simulator.model import Array

COMB, HOT_COLD, DBS_ON, DBS_OFF = 6004, 6005, 6031, 6032
_CALIBRATION_SECONDS = 600  # Nominal: the time between load measurements.
_GAP_SECONDS = 1  # Nominal, and far shorter than a real slew.


@dataclass(frozen=True)
class Integration:
    """`view` is a chopper position, or ZERO or COMB. `centred` is the position that the source is in."""

    block: int
    block_frames: int
    bbtype: int
    start: float
    end: float
    view: str
    buffer: int
    centred: str

    @property
    def time(self) -> float:
        return (self.start + self.end) / 2

    @property
    def chopper(self) -> str:
        return "COLD" if self.view in ("ZERO", "COMB") else self.view


@dataclass
class Schedule:
    time: float
    seconds: float
    integrations: list[Integration] = field(default_factory=list)

    def add(self, bbtype: int, views: list[str], centred: str = "CENTER") -> None:
        block = self.integrations[-1].block + 1 if self.integrations else 0
        for view in views:
            buffer, end = 1 if view == views[0] else 2, self.time + self.seconds
            self.integrations.append(Integration(block, len(views), bbtype, self.time, end, view, buffer, centred))
            self.time = end
        self.time = float(np.ceil(self.time)) + _GAP_SECONDS

    def calibrate(self) -> None:
        self.add(COMB, ["ZERO", "COMB"])
        self.add(HOT_COLD, ["HOT", "COLD", "COLD", "HOT"])

    def index_at(self, times: Array) -> Array:
        """The integration under way, or else the last before."""
        return np.asarray((np.searchsorted([one.start for one in self.integrations], times, "right") - 1).clip(0))


def dual_beam_switch(start: float, duration: float, seconds: float) -> Schedule:
    """Nods go ON, OFF, OFF, ON, between calibrations. There is at least one pair of them."""
    schedule = Schedule(start + _GAP_SECONDS, seconds)
    schedule.calibrate()
    closing, calibrated, pairs = schedule.time - start, schedule.time, 0
    while not pairs or schedule.time + 2 * (4 * seconds + _GAP_SECONDS) + closing <= start + duration + _GAP_SECONDS:
        if schedule.time - calibrated > _CALIBRATION_SECONDS:
            schedule.calibrate()
            calibrated = schedule.time
        for bbtype in (DBS_OFF, DBS_ON) if pairs % 2 else (DBS_ON, DBS_OFF):
            schedule.add(bbtype, ["LEFT", "CENTER", "CENTER", "LEFT"], "CENTER" if bbtype == DBS_ON else "LEFT")
        pairs += 1
    schedule.calibrate()
    return schedule
