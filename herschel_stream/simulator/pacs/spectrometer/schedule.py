"""What the spectrometer is told to do, scan by scan."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from herschel_stream.simulator.model import Array

Method = Literal["chop", "switch", "stare"]
RAMP_SECONDS, READOUTS = 0.125, 32
STEP_RAMPS = 16
STEP_SECONDS = STEP_RAMPS * RAMP_SECONDS
PATTERNS = {"ABBA": (1, 2, 2, 1), "ABAB": (1, 2, 1, 2)}
_SWITCHING, _STARING = (1, 2, 3, 1), (1, 1, 1, 1)
_OBCP = {"chop": 27, "switch": 22, "stare": 28, "calibrate": 13}
_CALIBRATION_STEPS = 4
_SLEW_SECONDS = 2.0  # Nominal, and far shorter than a real slew.
_OFF_ARCSEC = 600.0
_POINTINGS_BETWEEN_OFFS = 2


@dataclass(frozen=True)
class Plan:
    """`scans` holds each line's angles, ascending and evenly spaced, and `pointings` y and z in arcseconds.

    The beam lies `throw` arcseconds from the middle in each chopper position, and the grating switches by
    `switch` degrees either way.
    """

    method: Method
    scans: list[Array]
    key_angle: float
    pointings: list[tuple[float, float]]
    pattern: tuple[int, ...]
    throw: float
    switch: float
    block_steps: int


@dataclass(frozen=True)
class Block:
    """Part of a grating scan. Each step has four plateaus, in the `phases` given. `y` and `z` are the telescope's."""

    kind: str
    phases: tuple[int, ...]
    line: int = 0
    raster: int = 0
    nod: int = 0
    cycle: int = 0
    off: bool = False
    y: float = 0.0
    z: float = 0.0
    down: bool = False
    number: int = 0
    start: float = 0.0
    steps: range = range(0)
    angles: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def obcp(self) -> int:
        return _OBCP[self.kind]

    @property
    def end(self) -> float:
        return self.start + len(self.steps) * STEP_SECONDS

    @property
    def ramp_phases(self) -> Array:
        return np.tile(np.repeat(self.phases, STEP_RAMPS // len(self.phases)), len(self.steps))

    @property
    def times(self) -> Array:
        return np.asarray(self.start + (np.arange(len(self.steps) * STEP_RAMPS) + 0.5) * RAMP_SECONDS)


def schedule(plan: Plan, start: float, duration: float, faults: frozenset[str]) -> list[Block]:
    """As many whole cycles as come nearest to `duration`, and at least one, between two calibrations."""
    one, two = (_timed(plan, start, _visits(plan, cycles))[-1].end - start for cycles in (1, 2))
    visits = _visits(plan, max(1, 1 + round((duration - one) / (two - one))))
    dropped = {
        "missing-calibration": lambda visit: visit.kind == "calibrate",
        "missing-nod": lambda visit: visit.nod == 2,
        "missing-off": lambda visit: visit.off,
    }
    return _timed(plan, start, [one for one in visits if not any(dropped[f](one) for f in faults & dropped.keys())])


def _visits(plan: Plan, cycles: int) -> list[Block]:
    """Nods go A B, B A. Without a chopper, an OFF comes first, last, and after every few pointings."""
    phases = {"chop": plan.pattern, "switch": _SWITCHING, "stare": _STARING}[plan.method]
    off = Block(plan.method, phases, off=True, y=_OFF_ARCSEC)
    visits = [] if plan.method == "chop" else [off]
    for cycle in range(cycles):
        for raster, (y, z) in enumerate(plan.pointings):
            on = Block(plan.method, phases, raster=raster, cycle=cycle, y=y, z=z)
            if plan.method == "chop":
                nods = [replace(on, nod=1, y=y + plan.throw), replace(on, nod=2, y=y - plan.throw)]
                visits += nods[::-1] if cycle % 2 else nods
            else:
                due = (raster + 1) % _POINTINGS_BETWEEN_OFFS == 0 or raster + 1 == len(plan.pointings)
                visits += [on, replace(off, cycle=cycle)] if due else [on]
    first, last = (Block("calibrate", plan.pattern, y=visit.y, z=visit.z) for visit in (visits[0], visits[-1]))
    return [first, *visits, last]


def _timed(plan: Plan, start: float, visits: list[Block]) -> list[Block]:
    blocks: list[Block] = []
    for visit in visits:
        time = (blocks[-1].end if blocks else start) + _SLEW_SECONDS
        for line, down, angles in _scans(plan, visit):
            for part in np.array_split(np.arange(len(angles)), math.ceil(len(angles) / plan.block_steps)):
                steps = range(part[0], part[-1] + 1)
                where = replace(visit, number=len(blocks), start=time, steps=steps, angles=angles[part])
                blocks.append(replace(where, line=line, down=down))
                time = blocks[-1].end
    return blocks


def _scans(plan: Plan, visit: Block) -> list[tuple[int, bool, Array]]:
    """The scan down stops half way between the steps of the scan up."""
    step = plan.scans[0][1] - plan.scans[0][0]
    if visit.kind == "calibrate":
        return [(0, False, plan.key_angle + step * np.arange(_CALIBRATION_STEPS))]
    return [
        scan
        for line, angles in enumerate(plan.scans)
        for scan in ((line, False, angles - step / 4), (line, True, angles[::-1] + step / 4))
    ]
