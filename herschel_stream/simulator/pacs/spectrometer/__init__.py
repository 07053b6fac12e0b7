"""A forward model of the PACS spectrometer, from the sky to its frames."""
