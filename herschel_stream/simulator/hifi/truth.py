"""What the products of an observation should show, and the noise that its planner expects."""

from typing import Any

import numpy as np
from scipy import constants

from herschel_stream.simulator import spacecraft
from herschel_stream.simulator.hifi.patterns import OFF_FRAMES
from herschel_stream.simulator.hifi.receiver import RECEIVER_TEMPERATURE, Scene
from herschel_stream.simulator.hifi.schedule import THROW_GHZ, Schedule, Stop
from processing.calibration.hifi import TELESCOPE_DIAMETER

_KERNEL_SIGMA = 0.3 / np.sqrt(8 * np.log(2))  # In beam widths: the paper's.


def _samples(schedule: Schedule) -> list[Stop]:
    """Where the spectra of a map are taken. Both phases of a frequency switch make one."""
    ons = [one for one in schedule.integrations if one.bbtype == schedule.switching.on and one.view == "CENTER"]
    if not any(schedule.switching.thrown):
        return [one.stop for one in ons]
    return [Stop((a.stop.place + b.stop.place) / 2, 2 * a.stop.sweep) for a, b in zip(ons[::2], ons[1::2], strict=True)]


def gridded_share(scene: Scene, schedule: Schedule, hpbw: float) -> float:
    """What is left of the source's peak in a cube's pixel at its place, by the paper's equation 7."""
    sigma, source = _KERNEL_SIGMA * hpbw, scene.source
    offsets = ((stop, stop.place - source.place) for stop in _samples(schedule))
    near = [(stop, abs(offset)) for stop, offset in offsets if max(abs(offset.real), abs(offset.imag)) <= 3 * sigma]
    weights = [np.exp(-0.5 * (distance / sigma) ** 2) for _, distance in near]
    return float(np.average([source.coupling(stop.place, stop.sweep, hpbw) for stop, _ in near], weights=weights))


def noise_goal(scene: Scene, schedule: Schedule, is_map: bool, tunings: int) -> float:
    """The radiometer equation for one level 2 spectrum of the WBS, in K, with H and V together."""
    switching, cal = schedule.switching, scene.cal
    frames = 1.0 if is_map else sum(one.bbtype == switching.on for one in schedule.integrations) / tunings
    if switching.is_total_power:
        source, reference = frames, OFF_FRAMES if is_map else frames
    else:
        source = reference = frames * (2 if switching.nods else 1) / (1 if is_map else 2)
    hertz = cal.wbs("H")["fluctuation_bandwidth"][0] * 1e6
    kelvin = RECEIVER_TEMPERATURE[scene.band[0]] / (cal.forward_efficiency(scene.band) * 0.5)
    return float(kelvin * np.sqrt((1 / source + 1 / reference) / (2 * hertz * schedule.seconds)))


def describe(scene: Scene, schedule: Schedule, kind: str, target: tuple[float, float], lo: float) -> dict[str, Any]:
    """A line's `peak` is that of the final product: in a map, of the pixel at the source. `echoes` are a fold's."""
    cal, source, switched = scene.cal, scene.source, any(schedule.switching.thrown)
    hpbw = (cal.hpbw("H", lo) + cal.hpbw("V", lo)) / 2
    is_map = kind in ("map", "cross")
    share = gridded_share(scene, schedule, hpbw) if is_map else 1.0
    lines: list[dict[str, Any]] = [
        {
            "frequency_ghz": line.frequency,
            "fwhm_ghz": line.fwhm,
            "peak": line.peak * share,
            "sideband": "SSB" if kind == "scan" else line.sideband,
            "seen_in": line.sideband,
            "peak_in_beam": line.peak,
        }
        for line in source.lines
    ]
    echoes = [
        {**line, "frequency_ghz": line["frequency_ghz"] + side * THROW_GHZ, "peak": -line["peak"] / 2}
        for line in lines
        for side in ((-1, 1) if switched else ())
    ]
    ra, dec = spacecraft.offset_from(*target, source.place.real, source.place.imag)
    area = np.pi * TELESCOPE_DIAMETER**2 / 4 * cal.beam(scene.band, "H")["aperture_efficiency"]
    jansky = 2e26 * constants.k * source.continuum * cal.forward_efficiency(scene.band) / area
    sources = [{"ra_deg": float(ra), "dec_deg": float(dec), "flux_jy": jansky}] if is_map else []
    return {
        "lines": lines,
        "echoes": echoes,
        "sources": sources,
        "continuum": source.continuum,
        "lo_ghz": lo,
        "hpbw_arcsec": hpbw,
    }
