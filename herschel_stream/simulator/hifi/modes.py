"""HIFI's observing modes."""

from functools import partial
from typing import Any

import numpy as np

from herschel_stream.simulator import spacecraft
from herschel_stream.simulator.hifi import housekeeping, wbs
from herschel_stream.simulator.hifi.receiver import Receiver
from herschel_stream.simulator.hifi.schedule import dual_beam_switch
from herschel_stream.simulator.hifi.sky import draw_source
from herschel_stream.simulator.model import Array, Mode, Request, SimulatedObservation
from processing.calibration.hifi import HifiCalibration, is_up_converted
from streams.errors import WrongCall

_WBS_APIDS = {"H": 1030, "V": 1031}


def _observe(request: Request) -> list[SimulatedObservation]:
    cal, band, random = (
        HifiCalibration(request.calibration, request.start),
        request.options["band"],
        request.random(0),
    )
    if band not in (bands := cal.rows("hifi_bands")["band"]):
        raise WrongCall(f"there is no band {band}; the bands are {', '.join(bands)}")
    if not 0.1 <= request.options["integration"] <= 80:
        raise WrongCall("the option integration must be from 0.1 to 80 seconds")
    lo = round(random.uniform(cal.band(band)["lo_min"], cal.band(band)["lo_max"]), 3)
    source = draw_source(random, lo, (2.4, 4.8) if is_up_converted(band) else (4.0, 8.0))
    schedule = dual_beam_switch(request.start, request.duration, round(request.options["integration"], 2))
    receivers = {p: Receiver(cal, band, lo, source, request.random(1, ord(p)).uniform(0, 6.3, 4)) for p in "HV"}
    target = spacecraft.pointed_at(source.ra, source.dec, random.uniform(0, 360))
    y, z = np.mean([cal.aperture(band, polarisation) for polarisation in "HV"], axis=0)
    edges = [time for one in schedule.integrations for time in (one.start, one.end - 1e-3)]
    throws = np.repeat([cal.chopper(one.centred)["y"] for one in schedule.integrations], 2)

    def attitude(times: Array) -> Any:
        return target * spacecraft.pointed_at((y + np.interp(times, edges, throws)) / 3600, z / 3600).inv()

    observation = SimulatedObservation(
        request.obsid,
        request.mode,
        "HIFI_OBSERVATION",
        request.start,
        schedule.time,
        source.ra,
        source.dec,
        {"band": band},
        {apid: wbs.Wbs(request, receivers[p], p).frames(schedule) for p, apid in _WBS_APIDS.items()},
        attitude,
        {"HIFI_HOUSEKEEPING": partial(housekeeping.housekeeping, request, receivers["H"], schedule)},
        {"lines": source.lines, "continuum": source.continuum, "lo_ghz": lo},
    )
    return [observation]


MODES = [
    Mode("HifiPointModeDBS", _observe, 64.0, {**housekeeping.FAULTS, **wbs.FAULTS}, {"band": "1b", "integration": 1.0})
]
