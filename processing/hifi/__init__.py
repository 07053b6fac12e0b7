"""HIFI, the heterodyne instrument. `recipes.yaml` gives the order of its steps."""
