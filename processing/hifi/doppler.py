"""Level 1: from the spectrometer's frequencies to those of a frame at rest."""

import numpy as np

from processing.calibration.hifi import HifiCalibration, is_up_converted
from processing.common.pointing import unit_vectors
from processing.common.series import Series
from processing.common.steps import step
from processing.common.velocity import LSR_VELOCITY, doppler_factor
from processing.hifi.spectra import Spectra
from processing.hifi.structure import Summary


@step("undoUpConversion")
def to_mixer_frequency(spectra: Spectra, cal: HifiCalibration) -> Spectra:
    """In bands 6 and 7 the mixer's IF is the up-converter's frequency less the spectrometer's."""
    if not is_up_converted(spectra.band):
        return spectra
    return spectra.changed(frequency=cal.wbs(spectra.polarisation)["up_conversion"][0] - spectra.frequency)


@step("doVelocityCorrection", scope="chain")
def correct_velocity(blocks: Series[Spectra], summary: Summary) -> Series[Spectra]:
    """Multiply the IF and the LO by f(v_lsr, p) / f(v_hso, p).

    A row without an orbit takes its velocity from the others. With none at all, the frame stays the spacecraft's.
    """
    times, velocities, known = (
        np.concatenate([r[k] for r in summary.rows]) for k in ("time", "velocity", "velocity_known")
    )
    if not known.any():
        return blocks.map(lambda block: block.with_meta(frame="TOPOCENT"))

    def correct(block: Spectra) -> Spectra:
        if not block.is_science:
            return block
        rows = block.rows
        velocity = np.column_stack([np.interp(rows["time"], times[known], axis) for axis in velocities[known].T])
        direction = unit_vectors(rows["ra"], rows["dec"])
        factor = doppler_factor(LSR_VELOCITY, direction) / doppler_factor(velocity, direction)
        shifted = block.changed(frequency=block.frequency * factor[:, None, None])
        return shifted.with_rows(lo=rows["lo"] * factor, doppler=factor).with_meta(frame="LSRK")

    return blocks.map(correct)
