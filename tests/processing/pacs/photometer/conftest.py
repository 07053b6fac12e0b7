import numpy as np
import pytest
from astropy.io import fits


@pytest.fixture(scope="session")
def flight(real_data):
    return real_data / "herschel" / "pacs-calibration"


@pytest.fixture(scope="session")
def real_timeline(real_data):
    """One bolometer's flight timeline in volts, its noise from sample to sample, and its own glitches."""
    volts = fits.getdata(real_data / "herschel" / "products" / "timeline_transparent_mode.fits").astype(np.float32)
    return volts, float(np.diff(volts).std() / np.sqrt(2)), volts > 2e-4
