"""Level 1: the intensity scale, from the hot and the cold load."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import constants
from scipy.ndimage import uniform_filter1d

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import FlagType, NoResult
from processing.common.inputs import Array
from processing.common.packing import stored
from processing.common.products import Product, table_hdu
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.hifi.interpolation import Scheme, Timeline
from processing.hifi.spectra import Block, Mask, Spectra, masked_mean
from processing.hifi.structure import Summary

_MIN_CONTRAST_KELVIN = 1e-8
HOT_COLD_DATA = FlagType(
    "HOT_COLD_DATA",
    "warning",
    "A load block lacks its hot or its cold spectra, or their temperatures. Other load blocks stand in.",
    "Replay the science and the housekeeping of that time.",
)
TSYS = FlagType(
    "TSYS",
    "error",
    "No load block could be used, so the chain cannot be put on a temperature scale and has no spectrum.",
    "Replay the load blocks and their housekeeping. They make a new revision.",
)


@stored("HifiLoads")
@dataclass(frozen=True)
class Loads:
    """Of one LO tuning, in GHz. `bandpass` is in counts per K, and `bandpass_error` relative to it."""

    lo: float
    system_temperature: Timeline
    bandpass: Timeline
    bandpass_error: Timeline


def radiation_temperature(kelvin: ArrayLike, ghz: ArrayLike) -> Array:
    """J = (hν/k) / (exp(hν/kT) − 1)."""
    quantum = np.multiply(ghz, constants.h * 1e9 / constants.k)
    return np.asarray(quantum / np.expm1(quantum / np.asarray(kelvin)))


def receiver_temperature(y: ArrayLike, j_hot: float, j_cold: float, eta_hot: float, eta_cold: float) -> Array:
    """[(η_h + Y η_c − Y) J_h − (η_h + Y η_c − 1) J_c] / (Y − 1), double sideband."""
    y = np.asarray(y)
    return np.asarray(((eta_hot + y * eta_cold - y) * j_hot - (eta_hot + y * eta_cold - 1) * j_cold) / (y - 1))


def measure_loads(block: Spectra, cal: HifiCalibration) -> tuple[Array, Array, Array, Array] | None:
    """The system temperature, the bandpass, its relative error and their mask, if the block can give them."""
    positions, known = cal.chopper_positions(block.rows["chopper"]), block.rows["hk_known"]
    if not ("HOT" in positions and "COLD" in positions and known.any()):
        return None
    j_hot, j_cold = (
        float(radiation_temperature(block.rows[load][known].mean(), block.rows["lo"].mean()))
        for load in ("hot_load", "cold_load")
    )
    if not j_hot - j_cold > _MIN_CONTRAST_KELVIN:
        return None
    hot, hot_error, hot_mask = masked_mean(block.select(positions == "HOT"))
    cold, cold_error, cold_mask = masked_mean(block.select(positions == "COLD"))
    band, sound = cal.band(block.band), (hot > cold) & (cold > 0)
    hot, cold = np.where(sound, hot, 2.0), np.where(sound, cold, 1.0)
    return (
        receiver_temperature(hot / cold, j_hot, j_cold, band["eta_hot"], band["eta_cold"]),
        (hot - cold) / ((band["eta_hot"] + band["eta_cold"] - 1) * (j_hot - j_cold)),
        np.hypot(hot_error, cold_error) / (hot - cold),
        hot_mask | cold_mask | ~sound * np.uint16(Mask.NOT_CALIBRATED),
    )


@step("mkFluxHotCold", scope="chain")
def calibrate_loads(blocks: Series[Spectra], summary: Summary, cal: HifiCalibration) -> Result:
    """Keep `loads` for each tuning: T_sys, and the bandpass (hot − cold) / ((η_h + η_c − 1)(J_h − J_c))."""
    found: dict[int, list[tuple[Array, ...]]] = {}
    flags = []
    for index in summary.of_type(Block.HOT_COLD):
        block = blocks[index]
        if (measured := measure_loads(block, cal)) is None or (measured[3] != 0).all():
            flags.append(HOT_COLD_DATA(f"block {block.rows['block'][0]} gives no calibration"))
            continue
        entry = block.rows["time"].mean(), block.rows["lo"].mean(), block.frequency.mean(axis=0), *measured
        found.setdefault(summary.group[index], []).append(entry)
    if not found:
        raise NoResult(TSYS("no block has both loads and their temperatures"))
    loads = []
    for entries in found.values():
        times, lo, _, *planes, mask = map(np.array, zip(*entries, strict=True))
        loads.append(Loads(float(lo.mean()), *(Timeline(times, plane, mask) for plane in planes)))
    times, lo, frequency, tsys, bandpass, _, mask = map(
        np.array, zip(*(e for g in found.values() for e in g), strict=True)
    )
    columns = {"time": (times, "s"), "lo": (lo, "GHz"), "frequency": (frequency, "MHz"), "tsys": (tsys, "K")}
    table = table_hdu("LOADS", {**columns, "bandpass": (bandpass, "count/K"), "flag": (mask.astype(np.int32), None)})
    measures = {"system_temperature_kelvin": float(np.median(tsys[mask == 0]))}
    return Result(None, flags, [Product("calibration", [table])], measures, {"loads": loads})


def loads_for(spectra: Spectra, loads: list[Loads]) -> Loads:
    """Those of the nearest tuning."""
    return min(loads, key=lambda one: abs(one.lo - spectra.rows["lo"].mean()))


@step("doChannelWeights")
def weigh_channels(
    spectra: Spectra, loads: list[Loads], *, width: Annotated[int, Field(ge=1)] = 20, interpolation: Scheme = "linear"
) -> Spectra:
    """w = t / T_sys², in s/K², smoothed by a box of `width` channels that passes over masked ones."""
    if not spectra.is_science:
        return spectra
    tsys, mask = loads_for(spectra, loads).system_temperature.at(spectra.rows["time"], interpolation)
    clean = mask == 0
    weight = np.where(clean, spectra.rows["integration"][:, None, None] / tsys**2, 0.0)
    share = uniform_filter1d(clean.astype(float), width)
    return spectra.changed(weight=uniform_filter1d(weight, width).clip(0) / share.clip(0.5 / width))


@step("doFluxHotCold")
def divide_by_bandpass(spectra: Spectra, loads: list[Loads], *, interpolation: Scheme = "linear") -> Spectra:
    """From counts to T′_A in K, with the bandpass interpolated in time."""
    if not spectra.is_science:
        return spectra
    spectra.expect("count")
    own, times = loads_for(spectra, loads), spectra.rows["time"]
    bandpass, mask = own.bandpass.at(times, interpolation)
    scale_error = own.bandpass_error.at(times, interpolation)[0]
    return spectra.scaled(1 / bandpass).changed(unit="K", mask=spectra.mask | mask, scale_error=scale_error)
