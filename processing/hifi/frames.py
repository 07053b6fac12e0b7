"""Level 0: the frames of a block as spectra."""

import numpy as np

from processing.common.inputs import Observation, RawBlock
from processing.common.instrument import Field
from processing.common.steps import step
from processing.errors import ProcessingError
from processing.hifi.spectra import Spectra

STATUS_LAYOUT = {"bbtype": Field("u2"), "buffer": Field("u1"), "chopper": Field("f4"), "lo": Field("f8")}


@step("mkHifiTimeline")
def read_frames(block: RawBlock, obs: Observation, chain: str) -> Spectra:
    """One row a frame. `place` counts the frames of the block, lost ones too, and `lo` is in GHz."""
    if "band" not in obs.parameters:
        raise ProcessingError("the observation's events name no band")
    start, end = np.array([(frame.start, frame.end) for frame in block.frames]).T
    scalars = [name for name, value in block.frames[0].fields.items() if value.ndim == 0]
    rows = {name: block.stack(name) for name in scalars}
    rows |= {"start": start, "end": end, "time": (start + end) / 2, "block": np.full(len(start), block.number)}
    rows["place"] = np.array([frame.number for frame in block.frames]) - block.numbers.start
    counts = block.stack("counts")
    meta = {"band": str(obs.parameters["band"]), "spectrometer": chain[:3], "polarisation": chain[-1]}
    return Spectra(counts, np.zeros(counts.shape, np.uint16), rows, meta)
