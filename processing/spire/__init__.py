"""SPIRE's Fourier transform spectrometer. `recipes.yaml` gives the order of its steps."""
