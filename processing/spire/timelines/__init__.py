"""Levels 0 and 0.5 of the detectors: their timelines, block by block."""
