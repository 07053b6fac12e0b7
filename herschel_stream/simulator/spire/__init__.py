"""A forward model of SPIRE's Fourier transform spectrometer."""
