"""What HIFI registers with the agents."""

from processing.calibration.hifi import WBS_PIXELS, WBS_SUBBANDS, HifiCalibration
from processing.common.instrument import Chain, Field, Instrument
from processing.hifi import housekeeping, quick_look
from processing.hifi.frames import STATUS_LAYOUT

_WBS = {**STATUS_LAYOUT, "scans": Field("u2"), "counts": Field("u4", (WBS_SUBBANDS, WBS_PIXELS))}

INSTRUMENT = Instrument(
    name="HIFI",
    package="processing.hifi",
    events="HIFI_OBSERVATION",
    chains={1030: Chain("WBS-H", _WBS), 1031: Chain("WBS-V", _WBS)},
    calibration=HifiCalibration,
    housekeeping={housekeeping.CONTAINER: housekeeping.readings},
    quick_look=quick_look.add_block,
)
