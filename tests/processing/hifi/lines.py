"""Measure the lines and the noise of a HIFI spectrum."""

import numpy as np
from scipy.optimize import curve_fit


def columns(product):
    return (np.asarray(product[name]) for name in ("frequency", "flux", "error", "flag"))


def fit_line(product, line):
    """The peak above the continuum, its error, and the offset from the true frequency in MHz."""
    frequency, flux, error, flag = columns(product)
    x = (frequency - line["frequency_ghz"]) / line["fwhm_ghz"]
    near = (np.abs(x) < 5) & (flag == 0)

    def gaussian(x, peak, centre, width, base):
        return peak * np.exp(-4 * np.log(2) * ((x - centre) / width) ** 2) + base

    (peak, centre, *_), _ = curve_fit(gaussian, x[near], flux[near], (line["peak"], 0, 1, 0))
    return peak, np.median(error[near]), centre * line["fwhm_ghz"] * 1e3


def line_free(product, truth):
    """The clean channels far from the lines of both sidebands."""
    frequency, _, _, flag = columns(product)
    free = flag == 0
    for line in truth["lines"]:
        for place in (line["frequency_ghz"], 2 * product.meta["LOFREQ"] - line["frequency_ghz"]):
            free &= np.abs(frequency - place) > 4 * line["fwhm_ghz"]
    return free
