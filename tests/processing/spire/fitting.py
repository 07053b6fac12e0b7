"""Measure lines and continuum in a spectrum, as an astronomer would."""

import numpy as np
from scipy.optimize import least_squares

GHZ = 29.9792458


def columns(product):
    table = product["spectrum"]
    return tuple(
        np.asarray(getattr(table[name], "value", table[name])) for name in ("frequency", "flux", "error", "flag")
    )


def continuum(truth, frequency):
    logarithms = np.log([truth["continuum"]["frequency_ghz"], truth["continuum"]["flux_jy"]])
    return np.exp(np.interp(np.log(frequency), *logarithms))


def fit_line(frequency, flux, line):
    """Peak, centre and full width of a sinc on a sloping baseline, over two widths on each side."""
    offset = (frequency - line["frequency_ghz"]) / line["fwhm_ghz"]
    x, y = offset[abs(offset) < 2], flux[abs(offset) < 2]
    fit = least_squares(
        lambda p: p[0] * np.sinc(1.2067 * (x - p[1]) / p[2]) + p[3] + p[4] * x - y, [y.max(), 0, 1, 0, 0]
    )
    return fit.x[0], line["frequency_ghz"] + fit.x[1] * line["fwhm_ghz"], fit.x[2] * line["fwhm_ghz"]


def line_errors(product, truth):
    """For each line: the share by which its peak and its width miss, and its centre's miss in resolution elements."""
    frequency, flux, _, _ = columns(product)
    errors = []
    for line in truth["lines"]:
        peak, centre, width = fit_line(frequency, flux, line)
        element = line["fwhm_ghz"] / 1.2067
        errors.append(
            (peak / line["peak"] - 1, width / line["fwhm_ghz"] - 1, (centre - line["frequency_ghz"]) / element)
        )
    return np.array(errors).T


def continuum_errors(product, truth, parts=8):
    """The share by which the continuum misses in each part of the band, with the true lines taken off."""
    frequency, flux, _, _ = columns(product)
    for line in truth["lines"]:
        flux = flux - line["peak"] * np.sinc(1.2067 * (frequency - line["frequency_ghz"]) / line["fwhm_ghz"])
    pieces = zip(np.array_split(flux, parts), np.array_split(continuum(truth, frequency), parts), strict=True)
    return np.array([found.mean() / true.mean() - 1 for found, true in pieces])
