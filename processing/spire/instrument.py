"""What SPIRE's spectrometer registers with the agents."""

from processing.calibration.spire import DETECTOR_APIDS, DETECTORS, FRAME_SAMPLES, MIRROR_APID, SpireCalibration
from processing.common.instrument import Chain, Field, Instrument
from processing.spire import quick_look
from processing.spire.mirror import housekeeping
from processing.spire.mirror.timeline import MIRROR_CHAIN
from processing.spire.timelines.timeline import MARGIN_FRAMES


def _array(name: str) -> Chain:
    layout = {"counts": Field("u2", (DETECTORS[name], FRAME_SAMPLES)), "offset": Field("i2", (DETECTORS[name],))}
    return Chain(name, layout, MARGIN_FRAMES)


_MIRROR = Chain(MIRROR_CHAIN, {"position": Field("u4", (None,)), "resolution": Field("u1"), "target": Field("u1")})

INSTRUMENT = Instrument(
    name="SPIRE",
    package="processing.spire",
    events="SPIRE_OBSERVATION",
    chains={**{apid: _array(name) for name, apid in DETECTOR_APIDS.items()}, MIRROR_APID: _MIRROR},
    calibration=SpireCalibration,
    housekeeping={housekeeping.CONTAINER: housekeeping.readings},
    quick_look=quick_look.add_block,
)
