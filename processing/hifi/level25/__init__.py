"""Level 2.5: one spectrum for a point or a scan, and a cube for a map."""
