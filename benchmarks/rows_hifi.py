"""HIFI's gridding against cygrid, which needs numpy 1 and so gets an environment of its own."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, race
from processing.hifi.level25.cubes import SkyGrid
from processing.hifi.level25.gridding import Gridder

HERE = Path(__file__).parent
ENVIRONMENT = HERE / "results" / "cygrid-env"
SPECTRA, CHANNELS, BLOCK = 2000, 4000, 20
SIDE, HPBW, PIXEL = 45, 37.5 / 3600, 10 / 3600  # A map of band 1b at the paper's finest spacing, in degrees.
SIGMA = 0.3 * HPBW / np.sqrt(8 * np.log(2))


def _peer_python() -> Path:
    python = ENVIRONMENT / "bin" / "python"
    if not python.exists() or subprocess.run([python, "-I", "-c", "import cygrid"], capture_output=True).returncode:
        subprocess.run([sys.executable, "-m", "venv", "--clear", ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "cygrid==2.0.4", "numpy<2", "astropy<7"], check=True)
    return python


def gridding() -> Iterator[Row]:
    random, grid, middle = np.random.default_rng(0), SkyGrid(83.8, -5.4, PIXEL, 0.0), SIDE // 2
    north, west = np.array(np.divmod(np.arange(SPECTRA), SIDE)) - middle + random.normal(0, 0.1, (2, SPECTRA))
    dec = grid.dec + north * PIXEL
    ra = grid.ra - west * PIXEL / np.cos(np.radians(dec))
    source = np.exp(-4 * np.log(2) * (north**2 + west**2) * (PIXEL / HPBW) ** 2)
    flux = (source[:, None] * np.linspace(0.5, 1, CHANNELS) + random.normal(0, 0.01, (SPECTRA, CHANNELS))).astype("f4")
    error, mask = np.full(flux.shape, 0.01, np.float32), np.zeros(flux.shape, np.uint16)

    def ours() -> np.ndarray:
        gridder = Gridder((SIDE, SIDE), CHANNELS, SIGMA / PIXEL, 3 * SIGMA / PIXEL)
        for rows in (slice(first, first + BLOCK) for first in range(0, SPECTRA, BLOCK)):
            x, y = grid.pixels(ra[rows], dec[rows])
            gridder.add(x + middle, y + middle, flux[rows], error[rows], mask[rows])
        return gridder.cube(np.arange(CHANNELS))[0]

    python = _peer_python()
    header = {"NAXIS": 3, "NAXIS1": SIDE, "NAXIS2": SIDE, "NAXIS3": CHANNELS, **grid.cards(np.array([middle, middle]))}
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, ra=ra, dec=dec, flux=flux, sigma=SIGMA, header=json.dumps(header))
        subprocess.run([python, "-I", HERE / "cygrid_peer.py", given, made], check=True)
        peer = dict(np.load(made))
    ((seconds, cube),) = race(ours)
    worst = float(np.nanmax(np.abs(cube - peer["cube"])))
    check = "the cubes differ by under 1% of the peak; cygrid cuts its kernel in a circle, the paper in a square"
    details = {"largest difference": round(worst, 4), "ours also makes": "the error and the flags"}
    yield Row("HIFI gridding", "cygrid", seconds, float(peer["seconds"]), 5, worst < 0.01, check, details)


ROWS = [gridding]
