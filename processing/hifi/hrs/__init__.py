"""Level 0.5 of the high resolution spectrometer: a three-level autocorrelator with 4080 lags."""
