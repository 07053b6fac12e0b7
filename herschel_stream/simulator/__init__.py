"""A forward model from the sky to packets. It shares calibration tables with the pipeline, and no step."""
