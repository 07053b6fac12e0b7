"""All four pipelines in turn, at about Herschel's mean rate of 130 kbit/s."""

import math
from dataclasses import replace
from typing import Any

from herschel_stream.simulator.model import PAUSE_SECONDS, Mode, Request, SimulatedObservation, simulated_modes

_ROUND_SECONDS = 3600
# Nominal shares of a round, with the options that give each instrument its real rate.
_ROUND: tuple[tuple[str, float, dict[str, Any]], ...] = (
    ("HifiPointModeDBS", 0.15, {"integration": 1.0}),
    ("PacsPhotoScanMap", 0.35, {"gain": "low"}),
    ("SpireFtsHigh", 0.15, {}),
    ("PacsLineChopNod", 0.25, {}),
    ("HifiMappingModeOTF", 0.10, {"integration": 2.0}),
)


def _observe(request: Request) -> list[SimulatedObservation]:
    """A mode observes whole cycles, so each is asked for what is left of its share."""
    rounds, observations, start = max(round(request.duration / _ROUND_SECONDS), 1), [], request.start
    due = request.start
    for number, (name, share, options) in enumerate(_ROUND * rounds):
        mode, due = simulated_modes()[name], due + share * request.duration / rounds
        seconds = max(due - start - PAUSE_SECONDS, share * request.duration / rounds / 2)
        seed = int(request.random(number).integers(1 << 31))
        own = replace(request, mode=name, seed=seed, duration=seconds, start=start, obsid=request.obsid + 4 * number)
        observations += mode.build(replace(own, options={**mode.options, **options}))
        start = float(math.ceil(observations[-1].end + PAUSE_SECONDS))
    return observations


MODES = [Mode("OperationalDay", _observe, 86400.0)]
