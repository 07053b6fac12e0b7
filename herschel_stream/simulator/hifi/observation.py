"""One HIFI observation, from its request to its frames."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from herschel_stream.simulator import spacecraft
from herschel_stream.simulator.hifi import commanding, housekeeping, hrs, patterns, sky, truth, wbs
from herschel_stream.simulator.hifi.receiver import Scene
from herschel_stream.simulator.hifi.schedule import ATTENUATORS, COMB, GAP_SECONDS, THROW_GHZ, Schedule, Switching
from herschel_stream.simulator.model import Array, Request, SimulatedObservation
from processing.calibration.hifi import HifiCalibration, is_up_converted
from streams.errors import WrongCall

_HRS_APIDS, _WBS_APIDS = {"H": 1028, "V": 1029}, {"H": 1030, "V": 1031}
_RANGES = {
    "integration": (0.1, 80),
    "off_emission": (0, 1),
    "sampling": (0.1, 2),
    "angle": (-360, 360),
    "size": (0, 45),
    "redundancy": (2, 12),
}
_GOAL_RESOLUTION = 0.5  # MHz.
_NOD_ERROR = 5.0  # Arcseconds.


def _check(options: dict[str, Any], cal: HifiCalibration) -> None:
    if options["band"] not in (bands := cal.rows("hifi_bands")["band"]):
        raise WrongCall(f"there is no band {options['band']}; the bands are {', '.join(bands)}")
    if options["hrs"] not in (set_ups := [*hrs.SUBBANDS, "none"]):
        raise WrongCall(f"the option hrs must be one of {', '.join(set_ups)}")
    for name, (low, high) in _RANGES.items():
        if not low <= options.get(name, low) <= high:
            raise WrongCall(f"the option {name} must be from {low} to {high}")


def _tunings(request: Request, band: dict[str, Any], schedule: Schedule, random: np.random.Generator) -> list[float]:
    """A scan's LO steps by the IF's width over the redundancy, unevenly, since even steps leave ripples unsolved."""
    redundancy, room = request.options["redundancy"], band["lo_max"] - band["lo_min"]
    step = (band["if_max"] - band["if_min"]) / 1e3 / redundancy
    wanted = max(int(request.duration // patterns.tuning_seconds(schedule)) - 1, 3 * redundancy + 2)
    count = min(wanted, int(room / step))
    first = band["lo_min"] + random.uniform(0, room - count * step)
    return [round(first + step * (n + random.uniform(0.3, 0.7)), 3) for n in range(count)]


def _seen_over_rest(times: Array, ra: float, dec: float, target_velocity: Array | None) -> Array:
    if target_velocity is None:
        return spacecraft.seen_over_lsr(times, ra, dec)
    betas = (velocity / spacecraft.LIGHT_SPEED for velocity in (spacecraft.orbit(times)[1], target_velocity))
    ours, its = ((1 + beta @ spacecraft.direction(ra, dec)) / np.sqrt(1 - (beta**2).sum(-1)) for beta in betas)
    return np.asarray(ours / its)


def _attitude(request: Request, scene: Scene, schedule: Schedule, ra: float, dec: float) -> Any:
    knots, places, centred = map(np.array, zip(*schedule.course, strict=True))
    places = places + _NOD_ERROR * (centred == "LEFT") * ("nod-error" in request.faults)
    throws, (y, z) = np.array([scene.cal.chopper(name)["y"] for name in centred]), scene.boresight

    def at(times: Array) -> Any:
        place = np.interp(times, knots, places)
        aperture = spacecraft.pointed_at(*spacecraft.offset_from(ra, dec, place.real, place.imag), scene.angle)
        return aperture * spacecraft.pointed_at((y + np.interp(times, knots, throws)) / 3600, z / 3600).inv()

    return at


def _frames(request: Request, scene: Scene, schedule: Schedule, targets: list[float]) -> dict[int, Any]:
    """`targets` are the IFs in MHz on which the HRS is centred. It is not read out for the WBS's own calibrations."""
    cal, sent, streams = scene.cal, commanding.sent_integrations(request, schedule), {}
    struck = next(one.block for one in schedule.integrations if one.bbtype == schedule.switching.on)
    shared = [one for one in sent if one.bbtype not in (COMB, ATTENUATORS)]
    for polarisation, apid in _HRS_APIDS.items() if request.options["hrs"] != "none" else ():
        mhz = [cal.up_conversion(polarisation) - f if is_up_converted(scene.band) else f for f in targets]
        narrow = hrs.Hrs(request, scene, polarisation, struck, mhz)
        streams[apid] = commanding.frames(request, cal, narrow.receiver, shared, struck, narrow.read)
    for polarisation, apid in _WBS_APIDS.items():
        wide = wbs.Wbs(request, scene, polarisation, struck, schedule.integrations[0].lo)
        streams[apid] = commanding.frames(request, cal, wide.receiver, sent, struck, wide.read)
    return streams


def _plan(request: Request, kind: str, schedule: Schedule, tunings: list[float], step: complex) -> None:
    end = request.start + request.duration + GAP_SECONDS
    schedule.attenuators()
    schedule.calibrate()
    if kind == "point":
        patterns.point(schedule, end)
    elif kind == "cross":
        patterns.cross(schedule, end, step)
    elif kind == "map":
        patterns.square_map(schedule, end, step, request.options["size"])
    else:
        patterns.scan(schedule, end, tunings)
    schedule.calibrate()


def observe(kind: str, switching: Switching, request: Request) -> list[SimulatedObservation]:
    """`kind` is point, map, cross or scan."""
    cal, options, random = HifiCalibration(request.calibration, request.start), dict(request.options), request.random(0)
    _check(options, cal)
    band, is_map = cal.band(options["band"]), kind in ("map", "cross")
    ra, dec = random.uniform(0, 360), float(np.degrees(np.arcsin(random.uniform(-0.98, 0.98))))
    lo = round(random.uniform(band["lo_min"], band["lo_max"]), 3)
    schedule = Schedule(request.start + GAP_SECONDS, round(options["integration"], 2), switching, lo)
    tunings = _tunings(request, band, schedule, random) if kind == "scan" else [lo]
    schedule.lo = lo = tunings[0]
    spacing = round(options.get("sampling", 0) * cal.hpbw("H", lo), 2)
    step = spacing * np.exp(-1j * np.radians(options.get("angle", 0)))
    _plan(request, kind, schedule, tunings, step)

    moving = random.uniform(-25, 25, 3).round(3) if options["solar_system"] else None
    times, if_range = np.arange(request.start, schedule.time + 60, 60), (band["if_min"] / 1e3, band["if_max"] / 1e3)
    scene = Scene(
        cal, options["band"], sky.Source([], 0), random.uniform(0, 360), times, _seen_over_rest(times, ra, dec, moving)
    )
    if kind == "scan":
        lines, targets = sky.lines_in_scan(random, tunings, if_range), np.linspace(*if_range, 2 * sky.LINES + 1)[1::2]
    else:
        lines = sky.lines_at_tuning(random, lo, if_range, scene.seen[0])
        between_phases = lo + THROW_GHZ / 2 * any(switching.thrown)
        targets = np.array([abs(line.frequency * scene.seen[0] - between_phases) for line in lines])
    beside = complex(*random.integers(-1, 2, 2)) if kind == "map" and not 0 < options["size"] < 9 else 0j
    scene = replace(scene, source=sky.Source(lines, random.uniform(0.1, 0.4), step * beside))

    parameters = {
        "band": scene.band,
        "noise_goal": round(truth.noise_goal(scene, schedule, is_map, len(tunings)), 5),
        "goal_resolution": _GOAL_RESOLUTION,
        **({"map_spacing": spacing, "map_angle": options["angle"]} if is_map else {}),
        **({} if moving is None else {"target_velocity": moving.tolist()}),
    }
    observation = SimulatedObservation(
        request.obsid,
        "HifiEngUnknown" if "unknown-mode" in request.faults else request.mode,
        "HIFI_OBSERVATION",
        request.start,
        schedule.time,
        ra,
        dec,
        parameters,
        _frames(request, scene, schedule, (targets * 1e3 + random.uniform(-4, 4, sky.LINES)).tolist()),
        _attitude(request, scene, schedule, ra, dec),
        {"HIFI_HOUSEKEEPING": partial(housekeeping.housekeeping, request, scene, schedule)},
        {**truth.describe(scene, schedule, kind, (ra, dec), lo), "tunings_ghz": tunings},
    )
    return [observation]
