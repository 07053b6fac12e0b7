"""Where the centre of a PACS field looked, and where a place in that field lies on the sky."""

import numpy as np
from numpy.typing import ArrayLike

from processing.common.flags import NO_VELOCITY, POINTFAIL, Flag
from processing.common.inputs import Array, Observation, Telemetry
from processing.common.pointing import ARCSEC, aperture_rotation, attitude_at, sky_coordinates
from processing.common.velocity import LIGHT_SPEED, spacecraft_velocity
from processing.pacs.status import Status


def remove_aberration(apparent: Array, velocity: Array) -> Array:
    """The barycentric directions of unit vectors seen at `velocity` (km/s): the Lorentz boost by −v."""
    beta = -velocity / LIGHT_SPEED
    along = (apparent * beta).sum(-1, keepdims=True)
    inverse_gamma = np.sqrt(1 - (beta * beta).sum(-1, keepdims=True))
    return np.asarray((inverse_gamma * apparent + (1 + along / (1 + inverse_gamma)) * beta) / (1 + along))


def instant_pointing(
    telemetry: Telemetry, times: Array, siam: tuple[float, float, float], obs: Observation, aberration: bool = True
) -> tuple[Status, list[Flag]]:
    """addInstantPointing: attitude × SIAM at each time, freed of aberration.

    Gives `ra`, `dec` and `position_angle` (of +z, east of north) in degrees, `pointing_error` in arcseconds, and
    the barycentric `velocity` in km/s. Where `pointed` is false there was no attitude, and the position is the
    target's. Where `velocity_known` is false there was no orbit, and up to 21″ of aberration may be left.
    """
    body, error, pointed = attitude_at(telemetry, times)
    velocity, moving = spacecraft_velocity(telemetry, times)
    velocity = np.nan_to_num(velocity, posinf=0, neginf=0)
    axes = body.as_matrix() @ aperture_rotation(*siam).as_matrix()
    centre = remove_aberration(axes[..., 0], velocity) if aberration else axes[..., 0]
    ra, dec, angle = sky_coordinates(centre, axes[..., 2])
    flags = [
        kind(f"{(~known).sum()} samples from {times[~known][0] - obs.start_time:.0f} s on have no {what}")
        for kind, known, what in ((POINTFAIL, pointed, "attitude"), (NO_VELOCITY, moving, "orbit"))
        if not known.all()
    ]
    columns = {
        "ra": np.where(pointed, ra, obs.ra),
        "dec": np.where(pointed, dec, obs.dec),
        "position_angle": angle * pointed,
        "pointing_error": np.where(pointed, error, 0.0),
        "pointed": pointed,
        "velocity": velocity,
        "velocity_known": moving,
    }
    return columns, flags


def offset_on_sky(ra: ArrayLike, dec: ArrayLike, angle: ArrayLike, y: ArrayLike, z: ArrayLike) -> tuple[Array, Array]:
    """Degrees of the place `y` and `z` arcseconds from a field's centre, in its tangent plane. All broadcast."""
    turn, latitude = np.radians(angle), np.radians(dec)
    east = (np.cos(turn) * y + np.sin(turn) * z) * ARCSEC
    north = (np.cos(turn) * z - np.sin(turn) * y) * ARCSEC
    outward, up = np.cos(latitude) - north * np.sin(latitude), np.sin(latitude) + north * np.cos(latitude)
    return np.mod(np.add(ra, np.degrees(np.arctan2(east, outward))), 360), np.degrees(
        np.arctan2(up, np.hypot(east, outward))
    )
