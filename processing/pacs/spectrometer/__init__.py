"""The PACS spectrometer, from ramps to projected cubes. `recipes.yaml` gives the order."""
