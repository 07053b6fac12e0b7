"""Level 2: antenna temperature and sky frequency in each sideband."""

from functools import partial

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import NoResult
from processing.common.series import Series
from processing.common.steps import Result, Split, step
from processing.hifi.spectra import ON_BLOCKS, Spectra
from processing.hifi.structure import NO_SCIENCE, Summary


@step("doCleanUp", scope="chain")
def keep_science(blocks: Series[Spectra], summary: Summary) -> Result:
    """Drop all but the blocks on the source."""
    if not (chosen := summary.of_type(*ON_BLOCKS)):
        raise NoResult(NO_SCIENCE("no spectrum of the source is left"))
    return Result(blocks.pick(chosen), keep={"summary": summary.pick(chosen)})


@step("doAntennaTemp")
def to_antenna_temperature(spectra: Spectra, cal: HifiCalibration) -> Spectra:
    """Convert T′_A to T*_A by dividing by the forward efficiency."""
    spectra.expect("K")
    return spectra.scaled(1 / cal.forward_efficiency(spectra.band))


@step("doSidebandGain", scope="chain")
def split_sidebands(blocks: Series[Spectra], cal: HifiCalibration) -> Split:
    """Go on as USB and LSB, each divided by its gain. The two gains add up to 1."""

    def single(sideband: str, spectra: Spectra) -> Spectra:
        upper = cal.band(spectra.band)["usb_gain"]
        return spectra.scaled(1 / (upper if sideband == "USB" else 1 - upper)).with_meta(sideband=sideband)

    return Split({sideband: blocks.map(partial(single, sideband)) for sideband in ("USB", "LSB")})


@step("doConvertFrequency")
def to_sky_frequency(spectra: Spectra) -> Spectra:
    """LO + IF in the upper sideband and LO − IF in the lower, in MHz, ascending."""
    sign = 1 if spectra.meta["sideband"] == "USB" else -1
    sky = spectra.changed(frequency=spectra.rows["lo"][:, None, None] * 1e3 + sign * spectra.frequency)
    if sky.frequency[0, 0, 0] < sky.frequency[0, 0, -1]:
        return sky
    return sky.changed(**{name: plane[:, ::-1, ::-1] for name, plane in sky.planes.items()})
