"""What the PACS spectrometer registers with the agents."""

from processing.calibration.pacs_spectrometer import SpectrometerCalibration
from processing.common.instrument import Chain, Instrument
from processing.pacs.spectrometer import housekeeping, quick_look
from processing.pacs.spectrometer.decomposition import LAYOUT

INSTRUMENT = Instrument(
    name="PACS",
    package="processing.pacs.spectrometer",
    events="PACS_SPECTROMETER",
    chains={1160: Chain("blue", LAYOUT), 1161: Chain("red", LAYOUT)},
    calibration=SpectrometerCalibration,
    housekeeping={housekeeping.CONTAINER: housekeeping.readings},
    quick_look=quick_look.add_block,
)
