"""What HIFI registers with the agents."""

from processing.calibration.hifi import HifiCalibration
from processing.common.instrument import Chain, Instrument
from processing.hifi import quick_look
from processing.hifi.level0 import housekeeping
from processing.hifi.level0.frames import HRS_LAYOUT, WBS_LAYOUT

INSTRUMENT = Instrument(
    name="HIFI",
    package="processing.hifi",
    events="HIFI_OBSERVATION",
    chains={
        1028: Chain("HRS-H", HRS_LAYOUT),
        1029: Chain("HRS-V", HRS_LAYOUT),
        1030: Chain("WBS-H", WBS_LAYOUT),
        1031: Chain("WBS-V", WBS_LAYOUT),
    },
    calibration=HifiCalibration,
    housekeeping={housekeeping.CONTAINER: housekeeping.readings},
    quick_look=quick_look.add_block,
)
