"""Level 0: frames as spectra, with their housekeeping and their place on the sky."""
