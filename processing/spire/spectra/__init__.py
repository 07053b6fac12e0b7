"""Levels 2 and 2.5: flux against wavenumber."""
