"""Hold an instrument's housekeeping to its limits as it arrives, without waiting for a block."""

from collections.abc import Iterator

import numpy as np

from agents import flags
from agents.context import Context
from agents.metrics import origin_label
from agents.stage import Outbox
from agents.work.samples import decode_samples
from processing.common.inputs import Array, Samples
from processing.common.instrument import instruments
from processing.common.limits import Reading
from streams.xtce.encoder import herschel_layouts

_LOOK_BACK_SECONDS = 16  # An excursion that was already on this recently is not reported again.


def housekeeping_apids() -> set[int]:
    return {herschel_layouts()[name].apid for one in instruments() for name in one.housekeeping}


def read_housekeeping(context: Context, apid: int, start: float, end: float) -> Iterator[tuple[Samples, list[Reading]]]:
    """The stored samples of a span, with their readings, for each container."""
    decoded = decode_samples(context.telemetry.between(apid, start, end))
    for instrument in instruments():
        for name in sorted(instrument.housekeeping.keys() & decoded.keys()):
            cal = instrument.calibration(context.calibration, start)
            yield decoded[name], instrument.housekeeping[name](decoded[name], cal)


class LimitWatch:
    """Raises a flag where an excursion begins, and keeps each gauge at its newest sample by packet time."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._newest: dict[tuple[str, str], float] = {}

    def check_span(self, apid: int, start: float, end: float, out: Outbox) -> None:
        for samples, readings in read_housekeeping(self._context, apid, start - _LOOK_BACK_SECONDS, end):
            times, obsids = samples["time"], samples.get("OBSID", np.zeros(len(samples["time"]), int))
            for reading in readings:
                for index in (index for index in reading.onsets() if times[index] >= start):
                    out.send(
                        flags.announce(reading.report(index), int(obsids[index]) or None, time=float(times[index]))
                    )
                self.show(reading.name, reading.values, reading.outside, float(times[-1]), out)

    def show(self, name: str, values: Array, outside: Array, time: float, out: Outbox) -> None:
        """A replay moves its own gauges at will. Live ones never go back in packet time."""
        labels = name, origin_label(out.origin.replayed)
        if out.origin.replayed or time >= self._newest.get(labels, -np.inf):
            self._newest[labels] = time
            self._context.metrics.value.labels(*labels).set(float(values[-1]))
            self._context.metrics.outside.labels(*labels).set(float(outside[-1]))
