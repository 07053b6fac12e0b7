"""Level 1: differences on the scale of the loads, in a frame at rest. Both spectrometers go the same way."""
