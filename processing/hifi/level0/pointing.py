"""Where each spectrum was taken, and how fast the spacecraft moved."""

from typing import Literal

import numpy as np

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import NO_VELOCITY, POINTFAIL
from processing.common.inputs import Observation, Telemetry
from processing.common.pointing import ARCSEC, aperture_rotation, attitude_at, sky_coordinates
from processing.common.steps import Result, step
from processing.common.velocity import spacecraft_velocity
from processing.hifi.spectra import Spectra

_SAMPLE_SECONDS = 0.25  # The interval of the attitude.
_LEAST_ERROR = 1e-3  # Arcseconds. It keeps the weights finite.


@step("doPointing")
def add_pointing(
    spectra: Spectra,
    telemetry: Telemetry,
    cal: HifiCalibration,
    obs: Observation,
    *,
    error: Literal["variance", "weighted", "range"] = "variance",
    use_integration: bool = True,
) -> Result:
    """Attitude × SIAM with the chopper's throw, in degrees (ICRS), averaged over each integration with 1/error².

    Without `use_integration`, the middle of the integration stands for it. `pointing_error`, in arcseconds, is the
    scatter and the attitude's largest error together (`variance`), 1/√Σ weights (`weighted`), or half the extent
    (`range`). `velocity` is barycentric, in km/s. A row without attitude is at the target and not `pointed`.
    """
    start, end, rows = spectra.rows["start"], spectra.rows["end"], len(spectra)
    count = int(np.clip(np.ceil((end - start).max() / _SAMPLE_SECONDS), 1, 256)) if use_integration else 1
    times = start[:, None] + (end - start)[:, None] * (np.arange(count) + 0.5) / count
    body, errors, known = attitude_at(telemetry, times.ravel())
    y, z = cal.aperture(spectra.band, spectra.polarisation)
    names, positions = np.unique(cal.chopper_positions(spectra.rows["chopper"]), return_inverse=True)
    throws = np.array([cal.chopper(name)["y"] if name else 0.0 for name in names])
    siam = aperture_rotation(y + throws, z).as_matrix()[positions]
    axes = np.einsum("rsij,rjk->rsik", body.as_matrix().reshape(rows, count, 3, 3), siam)
    errors = np.fmax(errors.reshape(rows, count), _LEAST_ERROR)
    weights = errors**-2.0
    mean = (axes * weights[..., None, None]).sum(axis=1) / weights.sum(axis=1)[:, None, None]
    ra, dec, angle = sky_coordinates(mean[..., 0], mean[..., 2])
    strays = (axes[..., 0] - mean[:, None, :, 0]) / ARCSEC
    spread = {
        "variance": np.sqrt(errors.max(axis=1) ** 2 + (strays**2).sum(axis=-1).mean(axis=1)),
        "weighted": weights.sum(axis=1) ** -0.5,
        "range": np.linalg.norm(np.ptp(strays, axis=1), axis=-1) / 2,
    }
    pointed = np.asarray(known.reshape(rows, count).all(axis=1))
    velocity, moving = spacecraft_velocity(telemetry, spectra.rows["time"])
    flags = [] if pointed.all() else [POINTFAIL(f"{(~pointed).sum()} spectra of {spectra.label} have no attitude")]
    flags += [] if moving.all() else [NO_VELOCITY(f"{(~moving).sum()} spectra of {spectra.label} have no orbit")]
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
