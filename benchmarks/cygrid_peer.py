"""Grid the spectra of an .npz file with cygrid. It runs in cygrid's own environment: `cygrid_peer.py IN OUT`."""

import json
import sys
import time

import cygrid
import numpy as np
from astropy.io import fits

given = dict(np.load(sys.argv[1]))
header, sigma = fits.Header(json.loads(str(given["header"]))), float(given["sigma"])


def grid() -> np.ndarray:
    gridder = cygrid.WcsGrid(header, dtype=np.float32)
    gridder.set_num_threads(1)
    gridder.set_kernel("gauss1d", (sigma,), 3 * sigma, sigma / 2)
    gridder.grid(given["ra"], given["dec"], given["flux"])
    return gridder.get_datacube()


cube, best = grid(), float("inf")
for _ in range(3):
    start = time.process_time()
    grid()
    best = min(best, time.process_time() - start)
np.savez(sys.argv[2], cube=cube, seconds=best)
