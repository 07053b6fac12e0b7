"""The spacecraft's orbit, clock and attitude, and the Doppler shift that its motion causes."""

from typing import Any

import erfa
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from herschel_stream.simulator.model import Array
from processing.timescales import DAY, EPOCH_JD, TT_MINUS_TAI

LIGHT_SPEED = 299792.458
TAI_MINUS_OBT = 0.25  # Seconds, nominal.
ATTITUDE_ERROR = 0.8  # Arcseconds, nominal.
_AU = erfa.DAU / 1000
_L2 = 0.01  # How far L2 lies beyond the Earth, in the Earth's distances from the Sun.


def direction(ra: ArrayLike, dec: ArrayLike) -> Array:
    return np.asarray(erfa.s2c(np.radians(ra), np.radians(dec)))


SOLAR_MOTION = 20.0 * direction(270.95954, 30.00467)  # In the kinematic LSR, km/s.


def orbit(times: ArrayLike) -> tuple[Array, Array]:
    """The barycentric position (km) and velocity (km/s) of L2 at on-board times."""
    times = np.asarray(times, float)
    knots = np.arange(np.floor(times.min() / 600), np.floor(times.max() / 600) + 2) * 600
    solar, barycentric = erfa.epv00(EPOCH_JD, (knots + TAI_MINUS_OBT + TT_MINUS_TAI) / DAY)
    position, velocity = ((barycentric[part] + _L2 * solar[part]) * _AU for part in "pv")
    between = [np.stack([np.interp(times, knots, axis) for axis in values.T], -1) for values in (position, velocity)]
    return between[0], between[1] / DAY


def seen_over_lsr(times: ArrayLike, ra: float, dec: float) -> Array:
    """The frequency that the spacecraft sees from a direction, over the frequency in the LSR."""
    beta = (orbit(times)[1] + SOLAR_MOTION) / LIGHT_SPEED
    return np.asarray((1 + beta @ direction(ra, dec)) / np.sqrt(1 - (beta**2).sum(-1)))


def pointed_at(ra: ArrayLike, dec: ArrayLike, angle: ArrayLike = 0.0) -> Any:
    """The rotation to ICRS of a frame with +X toward a position and +Z at `angle` east of north, in degrees."""
    angles = np.broadcast_arrays(np.asarray(ra, float), np.negative(dec), np.negative(angle))
    return Rotation.from_euler("ZYX", np.stack(angles, -1), degrees=True)


def offset_from(ra: float, dec: float, east: ArrayLike, north: ArrayLike) -> tuple[Array, Array]:
    """The position in degrees that lies so many arcseconds away in the tangent plane."""
    lon, lat = erfa.tpsts(np.multiply(east, erfa.DAS2R), np.multiply(north, erfa.DAS2R), *np.radians([ra, dec]))
    return np.degrees(lon), np.degrees(lat)


def body_attitude(aperture: Any, y: float, z: float, roll: float = 0.0) -> Any:
    """The body's attitude that gives an aperture the attitude `aperture`.

    The aperture lies `y` and `z` arcseconds from the boresight, turned about it by `roll` degrees.
    """
    return aperture * pointed_at(y / 3600, z / 3600, -roll).inv()
