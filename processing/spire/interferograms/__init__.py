"""Level 1: signal against optical path difference."""
