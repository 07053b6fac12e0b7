"""Baselines and standing waves, fitted to the channels of each subband that hold no line."""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from numpy.polynomial import legendre
from pydantic import Field
from scipy.ndimage import binary_dilation

from processing.common.inputs import Array
from processing.common.steps import step
from processing.errors import ParameterError
from processing.hifi.spectra import Mask, Spectra

Degree = Annotated[int, Field(ge=0, le=20)]
Windows = tuple[tuple[float, float], ...]
"""Ranges in GHz that hold lines. Beyond these, lines are found by clipping."""
_CLIP_SIGMA, _CLIP_ROUNDS, _LINE_WINGS = 4.0, 4, 10  # The wings are in channels.
_Model = Callable[[Array, Array, Array], Array]  # Of the MHz, the flux and the channels to use.


def _least_squares(terms: Array, flux: Array, used: Array) -> Array:
    """The coefficients. The sums are numpy's own, whose order does not depend on threads."""
    normal = np.einsum("ci,cj->ij", terms[used], terms[used])
    return np.asarray(np.linalg.lstsq(normal, np.einsum("ci,c->i", terms[used], flux[used]), rcond=1e-12)[0])


def _polynomials(mhz: Array, degree: int) -> Array:
    return np.asarray(legendre.legvander(2 * (mhz - mhz[0]) / (mhz[-1] - mhz[0]) - 1, degree))


def _fitted(terms: Array, flux: Array, used: Array) -> Array:
    return np.asarray((terms * _least_squares(terms, flux, used)).sum(axis=1))


def _without_lines(terms: Array, flux: Array, allowed: Array) -> Array:
    """The channels that do not stand out from a fit of the terms."""
    used = allowed
    for _ in range(_CLIP_ROUNDS):
        residual = flux - _fitted(terms, flux, used)
        residual = np.abs(residual - np.median(residual[used]))
        lines = (residual > _CLIP_SIGMA * 1.4826 * np.median(residual[used])) & allowed
        left = allowed & ~binary_dilation(lines, iterations=_LINE_WINGS)
        used = left if left.sum() > 2 * terms.shape[1] else used
    return used


def _each_subband(spectra: Spectra, windows: Sequence[tuple[float, float]], least: int, model: _Model) -> Array:
    """The model of every subband that has over `least` channels to fit, and 0 for the others."""
    result, frequency = np.zeros(spectra.flux.shape, np.float32), np.broadcast_to(spectra.frequency, spectra.flux.shape)
    for at in np.ndindex(result.shape[:2]):
        allowed = spectra.mask[at] == 0
        for low, high in windows:
            allowed &= (frequency[at] < low * 1e3) | (frequency[at] > high * 1e3)
        if allowed.sum() > least:
            result[at] = model(frequency[at], spectra.flux[at].astype(float), allowed)
    return np.asarray(result * (spectra.mask & Mask.NOT_OBSERVED == 0))


def fit_polynomials(spectra: Spectra, degree: int, windows: Windows = ()) -> Array:
    def model(mhz: Array, flux: Array, allowed: Array) -> Array:
        terms = _polynomials(mhz, degree)
        return _fitted(terms, flux, _without_lines(terms, flux, allowed))

    return _each_subband(spectra, windows, 2 * (degree + 1), model)


def _strongest(mhz: Array, residual: Array, periods: tuple[float, float]) -> float:
    """The wavenumber in 1/MHz of the sine that takes most from a residual, from a search that narrows."""
    low, high = 1 / max(periods), 1 / min(periods)
    trials = np.linspace(low, high, int(4 * (high - low) * np.ptp(mhz)) + 5)
    for _ in range(4):
        turns = np.exp(2j * np.pi * trials[:, None] * mhz)
        overlap, square = (turns * residual).sum(axis=1), (turns**2).mean(axis=1)
        power = (np.abs(overlap) ** 2 - (overlap**2 * square.conj()).real) / (1 - np.abs(square) ** 2)
        best, spacing = trials[power.argmax()], trials[1] - trials[0]
        trials = np.linspace(max(best - spacing, low), min(best + spacing, high), 11)
    return float(best)


def fit_standing_waves(
    spectra: Spectra, periods: tuple[float, float], waves: int, degree: int, windows: Windows = ()
) -> Array:
    """The sum of the strongest sines with periods in a range in MHz, fitted together with a polynomial.

    A period that is longer than the subband would take the continuum for a wave, and is not tried.
    """
    if not 2 * spectra.spacing < min(periods) <= max(periods) < np.inf:
        raise ParameterError("a standing wave's period must be over two channels")

    def model(mhz: Array, flux: Array, allowed: Array) -> Array:
        mhz, terms = mhz - mhz[0], _polynomials(mhz, degree)
        tried = min(periods), min(max(periods), float(np.ptp(mhz[allowed])))
        for _ in range(waves if tried[0] <= tried[1] else 0):
            used = _without_lines(terms, flux, allowed)
            phase = 2 * np.pi * mhz * _strongest(mhz[used], (flux - _fitted(terms, flux, used))[used], tried)
            terms = np.column_stack([terms, np.cos(phase), np.sin(phase)])
        coefficients = _least_squares(terms, flux, _without_lines(terms, flux, allowed))
        return np.asarray((terms * coefficients)[:, degree + 1 :].sum(axis=1))

    return _each_subband(spectra, windows, 2 * (degree + 1 + 2 * waves), model)


@step("fitBaseline")
def subtract_baseline(spectra: Spectra, *, degree: Degree = 1, windows: Windows = ()) -> Spectra:
    """Subtract a polynomial from each subband. The continuum goes with it."""
    return spectra.changed(flux=spectra.flux - fit_polynomials(spectra, degree, windows))


@step("fitHifiFringe")
def subtract_standing_waves(
    spectra: Spectra,
    *,
    periods: tuple[float, float] = (60.0, 400.0),
    waves: Annotated[int, Field(ge=1, le=10)] = 1,
    degree: Degree = 1,
    windows: Windows = (),
) -> Spectra:
    """Subtract from each subband the strongest `waves` sines with `periods` in MHz. The continuum stays."""
    return spectra.changed(flux=spectra.flux - fit_standing_waves(spectra, periods, waves, degree, windows))
