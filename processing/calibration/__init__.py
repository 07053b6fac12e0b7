"""Calibration sets: folders of tables with validity dates, laid over the built-in nominal set."""

from processing.calibration.sets import Calibration, CalibrationFile, CalibrationSet

__all__ = ["Calibration", "CalibrationFile", "CalibrationSet"]
