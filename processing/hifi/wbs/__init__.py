"""Level 0.5 of the wide band spectrometer: four CCDs of 2048 pixels for each polarisation."""
