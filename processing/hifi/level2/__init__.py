"""Level 2: antenna temperature against sky frequency in each sideband, and its quality."""
