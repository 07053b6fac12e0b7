"""A provisional spectrum that grows with each block, on the design scale and the latest loads."""

from typing import Any

import numpy as np

from processing.calibration.hifi import HifiCalibration
from processing.common.inputs import Observation
from processing.common.instrument import Preview, QuickLook
from processing.hifi.loads import measure_loads
from processing.hifi.spectra import ON_BLOCKS, Block, Spectra, masked_mean
from processing.hifi.structure import phase_b

_SHOWN = slice(128, 1920)  # The pixels that the next subband does not overlap.
_BINNED = 4


def add_block(state: dict[str, Any] | None, block: Spectra, cal: HifiCalibration, obs: Observation) -> QuickLook:
    state = dict(state or {"zero": 0.0, "sum": 0.0, "count": 0})
    if block.bbtype == Block.COMB and block.rows["place"][0] == 0:
        state["zero"] = block.flux[0]
    block = block.changed(flux=block.flux - state["zero"])
    if block.bbtype == Block.HOT_COLD and (measured := measure_loads(block, cal)) and (measured[3] == 0).any():
        state["tsys"], state["bandpass"] = float(np.median(measured[0][measured[3] == 0])), measured[1]
    is_source = phase_b(block.rows["place"], "ABBA") == (block.bbtype in ON_BLOCKS)
    if block.is_science and is_source.any() and not is_source.all():
        state["sum"] = state["sum"] + masked_mean(block.select(is_source))[0] - masked_mean(block.select(~is_source))[0]
        state["count"] += 1
    if "tsys" not in state:
        return QuickLook(state)
    measures = {"system_temperature_kelvin": state["tsys"]}
    if not state["count"]:
        return QuickLook(state, None, measures)
    kelvin = state["sum"] / state["count"] / state["bandpass"] / cal.forward_efficiency(block.band)
    values, axis = (a[:, _SHOWN].reshape(-1, _BINNED).mean(axis=1) for a in (kelvin, cal.wbs_scale(block.polarisation)))
    return QuickLook(state, Preview(values, "T_A*, double sideband (K)", axis / 1e3, "IF (GHz)"), measures)
