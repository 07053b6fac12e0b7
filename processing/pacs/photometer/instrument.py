"""What the PACS photometer registers with the agents."""

from processing.calibration.pacs_photometer import PhotometerCalibration
from processing.common.instrument import Chain, Instrument
from processing.pacs.photometer import housekeeping, quick_look
from processing.pacs.photometer.deglitching import MARGIN_FRAMES
from processing.pacs.photometer.level0 import frame_layout

INSTRUMENT = Instrument(
    name="PACS",
    package="processing.pacs.photometer",
    events="PACS_PHOT_OBSERVATION",
    chains={
        1162: Chain("red", frame_layout("red"), MARGIN_FRAMES),
        1163: Chain("blue", frame_layout("blue"), MARGIN_FRAMES, named_by="band"),
    },
    calibration=PhotometerCalibration,
    housekeeping={housekeeping.CONTAINER: housekeeping.readings},
    quick_look=quick_look.add_block,
)
