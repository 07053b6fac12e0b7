"""The frequency scale of WBS subbands that have no comb, from the features that the HRS sees too."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from processing.common.flags import FlagType
from processing.common.inputs import Array
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.hifi.means import mean_spectrum, smooth
from processing.hifi.spectra import ON_BLOCKS, Block, Spectra

WBS_FREQUENCY_FROM_HRS = FlagType(
    "WBS_FREQUENCY_FROM_HRS",
    "warning",
    "A WBS subband without a comb was shifted to match the HRS. It is right there, and may be 1 MHz off elsewhere.",
    "Take velocities from lines that the HRS covers.",
)
_MAX_SHIFT, _SHIFT_STEP = 8.0, 0.02  # MHz, nominal.
_LEAST_CHANNELS = 100


def contrast(blocks: Series[Spectra]) -> Spectra | None:
    """The mean on the source over the mean on the loads, in which a spectrometer's own response cancels."""
    bbtypes = np.array([block.bbtype for block in blocks])
    on, loads = (np.flatnonzero(np.isin(bbtypes, kinds)).tolist() for kinds in (ON_BLOCKS, Block.HOT_COLD))
    if not (on and loads):
        return None
    sky, load = (mean_spectrum(blocks.pick(chosen)) for chosen in (on, loads))
    lit = load.flux > 0
    return sky.changed(flux=sky.flux / np.where(lit, load.flux, 1), mask=sky.mask | load.mask | ~lit)


def best_shift(mhz: Array, flux: Array, true_mhz: Array, true_flux: Array) -> tuple[float, float, float] | None:
    """Where two spectra overlap, what to add to `mhz` to match them, and their correlation at that shift."""
    inside = (mhz > true_mhz[0] + _MAX_SHIFT) & (mhz < true_mhz[-1] - _MAX_SHIFT)
    if inside.sum() < _LEAST_CHANNELS:
        return None
    shifts, x = np.arange(-_MAX_SHIFT, _MAX_SHIFT, _SHIFT_STEP), mhz[inside] - mhz[inside].mean()
    spectra = np.vstack([flux[inside], np.interp(mhz[inside] + shifts[:, None], true_mhz, true_flux)])
    spectra -= spectra.mean(axis=1, keepdims=True) + (spectra * x).sum(axis=1, keepdims=True) / (x * x).sum() * x
    spectra /= np.sqrt((spectra**2).sum(axis=1, keepdims=True))
    correlation = (spectra[1:] * spectra[0]).sum(axis=1)
    if not 0 < (best := int(correlation.argmax())) < len(shifts) - 1:
        return None
    return float((mhz[inside] * spectra[0] ** 2).sum()), float(shifts[best]), float(correlation[best])


def _offsets(wbs: Spectra, hrs: Spectra, subband: int, least: float) -> Array:
    """The frequencies at which a subband matches the HRS, ascending, and its offsets there."""
    clean, matches = wbs.mask[0, subband] == 0, []
    blurred = smooth(hrs.flux[0], (hrs.mask[0] == 0).astype(np.float32), "box", wbs.meta["resolution"] / hrs.spacing)[0]
    for mhz, flux, mask in zip(hrs.frequency[0], blurred, hrs.mask[0], strict=True):
        if (mask == 0).sum() >= _LEAST_CHANNELS:
            own = wbs.frequency[0, subband, clean], wbs.flux[0, subband, clean]
            match = best_shift(*own, mhz[mask == 0], flux[mask == 0])
            matches += [match[:2]] if match and match[2] >= least else []
    return np.array(sorted(matches)).T


def _shifted(offsets: Mapping[int, Array], block: Spectra) -> Spectra:
    frequency = block.frequency.copy()
    for subband, (where, offset) in offsets.items():
        frequency[:, subband] += np.interp(frequency[:, subband], where, offset)
    return block.changed(frequency=frequency)


@step("mkWbsFreqFromHrs", scope="observation")
def match_hrs(
    chains: Mapping[str, Series[Spectra]],
    uncombed: Mapping[str, list[int]] | None = None,
    *,
    least_correlation: Annotated[float, Field(ge=0, le=1)] = 0.9,
) -> Result:
    """Cross-correlate each subband that has no comb with the HRS of its polarisation, and interpolate the offsets."""
    result, flags = dict(chains), []
    for chain, subbands in (uncombed or {}).items():
        if not subbands or (partner := f"HRS-{chain[-1]}") not in chains:
            continue
        if (wbs := contrast(chains[chain])) is None or (hrs := contrast(chains[partner])) is None:
            continue
        offsets = {n: found for n in subbands if (found := _offsets(wbs, hrs, n, least_correlation)).size}
        for subband, (_, offset) in offsets.items():
            flags.append(WBS_FREQUENCY_FROM_HRS(f"{chain} subband {subband + 1} was moved by {offset.mean():.2f} MHz"))
        result[chain] = chains[chain].map(partial(_shifted, offsets))
    return Result(result, flags)
