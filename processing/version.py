"""The software version that every product records."""

__version__ = "0.1.0"
