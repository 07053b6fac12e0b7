"""Take off the emission of the telescope and of SCAL: by a model, by blank sky, or by both.

With both, the model takes off most of it and follows the temperatures, and blank sky takes off what the model missed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import constants

from processing.calibration.spire import SpireCalibration
from processing.common.inputs import Array
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.spire.interferograms import burst
from processing.spire.interferograms.phase import phase_factor
from processing.spire.interferograms.scan_set import DIRECTIONS, Kind, ScanSet
from processing.spire.masks import Mask, has, with_bit

_JANSKY = 1e-26


def background_flux(cal: SpireCalibration, array: str, wavenumber: Array, temperatures: Array) -> Array:
    """Ω Σ ±ε(σ) B(σ, T) in Jy, by row of `temperatures` and wavenumber. SCAL's port counts as negative."""
    hertz = 100 * constants.c * wavenumber
    occupation = 1 / np.expm1(np.minimum(constants.h * hertz / (constants.k * temperatures[..., None]), 600))
    emitted = cal.rows("spire_emitters")["port"][:, None] * cal.emissivities(wavenumber) * occupation
    solid_angle = 2 * np.pi * (cal.array(array)["beam"] * constants.arcsec) ** 2 / (8 * np.log(2))
    return np.asarray(solid_angle * 2 * constants.h * hertz**3 / constants.c**2 * emitted.sum(axis=-2) / _JANSKY)


@step("subtractBackgroundModel")
def subtract_background_model(scans: ScanSet, cal: SpireCalibration) -> ScanSet:
    """Take off the interferogram of the five emitters at each scan's temperatures, with the fitted phase and fringes.

    Without housekeeping it does nothing.
    """
    if not scans.scans["measured"].all():
        return scans
    wavenumber, optics = burst.wavenumbers(scans), cal.array(scans.array)
    flux = np.zeros((len(scans.signal), 1, len(wavenumber)))
    flux[:, 0, 1:] = background_flux(cal, scans.array, wavenumber[1:], scans.scans["temperatures"])
    gain = optics["sign"] * cal.detectors(scans.array)["responsivity"][:, None] * cal.response(scans.array, wavenumber)
    spectrum, signal = -flux * gain * phase_factor(scans, cal, wavenumber), scans.signal.copy()
    burst.add_burst(signal, scans, spectrum)
    burst.add_echoes(signal, scans, spectrum, optics["fringe_opd"], optics["fringe_echo"])
    return replace(scans, signal=signal, modelled=True)


def mean_by_direction(sets: Iterable[ScanSet]) -> ScanSet:
    """One mean scan for each direction that these sets of one kind have. Its row has only `direction` and `count`."""
    totals, counts, scans, clipped = np.zeros(1), np.zeros(1), np.zeros(len(DIRECTIONS), int), np.zeros(1, bool)
    for one in sets:
        sums = [one.summed(direction) for direction in DIRECTIONS]
        totals, counts = totals + [total for total, _ in sums], counts + [count for _, count in sums]
        scans += [one.moving(direction).sum() for direction in DIRECTIONS]
        clipped = clipped | has(one.mask, Mask.UNCORRECTED).any(axis=0)
    mask = with_bit(with_bit(np.zeros(totals.shape, np.uint8), counts == 0, Mask.MISSING), clipped, Mask.UNCORRECTED)
    means, there = (totals / np.maximum(counts, 1)).astype(np.float32), scans > 0
    rows = {"direction": np.array(DIRECTIONS)[there], "count": scans[there]}
    return replace(one, signal=means[there], mask=mask[there], scans=rows, phase=None)


def of_kind(sets: Series[ScanSet], kinds: list[Kind], wanted: Kind) -> Series[ScanSet]:
    return sets.pick(index for index, kind in enumerate(kinds) if kind == wanted)


@step("subtractBlankSky", scope="chain")
def subtract_blank_sky(sets: Series[ScanSet], kinds: Mapping[str, list[Kind]], chain: str) -> Result:
    """I_on − I_blank, with the mean of the observation's blank-sky scans of the same resolution and direction.

    Only the scans of the source go on. Where there is no blank sky, they are unchanged.
    """
    own = kinds[chain]
    blanks = {k.resolution: mean_by_direction(of_kind(sets, own, k)) for k in dict.fromkeys(own) if k.blank}

    def subtract(scans: ScanSet) -> ScanSet:
        if (blank := blanks.get(scans.kind.resolution)) is None:
            return scans
        signal, mask, counts = scans.signal.copy(), scans.mask.copy(), scans.scans["blank_scans"].copy()
        for index, direction in enumerate(blank.scans["direction"]):
            alike = scans.moving(direction)
            signal[alike] -= blank.signal[index]
            mask[alike] |= blank.mask[index]
            mask[alike] &= ~(has(blank.mask[index], Mask.MISSING) * np.uint8(Mask.REPLACED))
            counts[alike] = blank.scans["count"][index]
        return replace(scans, signal=signal, mask=mask, scans={**scans.scans, "blank_scans": counts})

    on_source = [index for index, kind in enumerate(own) if not kind.blank]
    return Result(sets.pick(on_source).map(subtract), keep={"kinds": {chain: [own[index] for index in on_source]}})
