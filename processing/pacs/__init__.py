"""PACS: its photometer, its spectrometer, and here what the two share."""
