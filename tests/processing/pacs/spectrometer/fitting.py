"""Measure lines and scatter in final products, as a user would."""

import numpy as np
from scipy.optimize import curve_fit

LIGHT_SPEED = 299792.458
AREA = np.sqrt(np.pi / (4 * np.log(2)))


def spectrum_of(observed, chain, variant=None):
    spectrum = observed.product(kind="spectrum", chain=chain, variant=variant)
    return [np.asarray(spectrum[name]) for name in ("frequency", "flux", "error")]


def cube_of(observed, chain, variant=None):
    """Frequency, image and error."""
    cube = observed.product(kind="cube", chain=chain, variant=variant)
    metres = cube.wcs.spectral.pixel_to_world_values(np.arange(len(cube["image"])))
    return LIGHT_SPEED / metres / 1e6, np.asarray(cube["image"]), np.asarray(cube["error"])


def lines_of(observed, chain):
    return [line for line in observed.truth["lines"] if line["chain"] == chain]


def misfit(frequency, flux, line):
    """The relative error of a Gaussian's flux, and the error of its centre in resolution elements."""
    x = (frequency - line["frequency_ghz"]) / line["fwhm_ghz"]
    near = np.abs(x) < 4

    def model(x, peak, centre, fwhm, level, slope):
        return peak * np.exp(-4 * np.log(2) * ((x - centre) / fwhm) ** 2) + level + slope * x

    (peak, centre, fwhm, *_), _ = curve_fit(model, x[near], flux[near] / line["peak"], [1, 0, 1, 0, 0])
    return peak * abs(fwhm) - 1, centre * line["fwhm_ghz"] / line["resolution_ghz"]


def line_free(frequency, lines):
    return np.all([np.abs(frequency - line["frequency_ghz"]) > 2.5 * line["fwhm_ghz"] for line in lines], axis=0)


def scatter_over_error(observed, chain):
    """Of all voxels beside the lines, about the median of each pixel."""
    frequency, image, error = cube_of(observed, chain)
    free = line_free(frequency, lines_of(observed, chain))
    seen = np.isfinite(image[free]).mean(axis=0) > 0.5
    image, error = image[free][:, seen], error[free][:, seen]
    return np.nanstd((image - np.nanmedian(image, axis=0)) / error)
