"""Level 0: where each spectrum was taken, and how fast the spacecraft moved."""

from typing import Literal

import numpy as np

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import NO_VELOCITY, POINTFAIL
from processing.common.inputs import Observation, Telemetry
from processing.common.pointing import ARCSEC, aperture_rotation, attitude_at, sky_coordinates
from processing.common.steps import Result, step
from processing.common.velocity import spacecraft_velocity
from processing.hifi.spectra import Spectra

_SAMPLE_SECONDS = 0.125  # Half the interval of the attitude.


@step("doPointing")
def add_pointing(
    spectra: Spectra,
    telemetry: Telemetry,
    cal: HifiCalibration,
    obs: Observation,
    *,
    error: Literal["variance", "weighted", "range"] = "variance",
) -> Result:
    """The mean over each integration of attitude × SIAM, with the chopper's throw, in degrees (ICRS).

    `pointing_error`, in arcseconds, is the scatter and the attitude's own error together (`variance`), the
    attitude's error alone (`weighted`), or the furthest from the mean (`range`). `velocity` is barycentric,
    in km/s. A row without attitude is given the target's position, and `pointed` is false.
    """
    start, end, rows = spectra.rows["start"], spectra.rows["end"], len(spectra)
    count = int(np.clip(np.ceil((end - start).max() / _SAMPLE_SECONDS), 1, 256))
    times = start[:, None] + (end - start)[:, None] * (np.arange(count) + 0.5) / count
    body, errors, known = attitude_at(telemetry, times.ravel())
    y, z = cal.aperture(spectra.band, spectra.polarisation)
    throws = [cal.chopper(name)["y"] if name else 0.0 for name in cal.chopper_positions(spectra.rows["chopper"])]
    axes = (body * aperture_rotation(y + np.repeat(throws, count), z)).as_matrix().reshape(rows, count, 3, 3)
    mean = axes.mean(axis=1)
    ra, dec, angle = sky_coordinates(mean[..., 0], mean[..., 2])
    strays = np.linalg.norm(axes[..., 0] - mean[:, None, :, 0], axis=-1) / ARCSEC
    own = errors.reshape(rows, count).mean(axis=1)
    spread = {
        "variance": np.hypot(own, np.sqrt((strays**2).mean(axis=1))),
        "weighted": own,
        "range": strays.max(axis=1),
    }
    pointed = np.asarray(known.reshape(rows, count).all(axis=1))
    velocity, moving = spacecraft_velocity(telemetry, spectra.rows["time"])
    where = f"block {spectra.rows['block'][0]}"
    flags = [] if pointed.all() else [POINTFAIL(f"{(~pointed).sum()} spectra of {where} have no attitude")]
    flags += [] if moving.all() else [NO_VELOCITY(f"{(~moving).sum()} spectra of {where} have no orbit")]
    located = spectra.with_rows(
        ra=np.where(pointed, ra, obs.ra),
        dec=np.where(pointed, dec, obs.dec),
        position_angle=angle * pointed,
        pointing_error=np.where(pointed, spread[error], 0.0),
        pointed=pointed,
        velocity=velocity,
        velocity_known=moving,
    )
    return Result(located, flags)
