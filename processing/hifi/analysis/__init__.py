"""Steps beyond the standard pipeline. Every recipe holds them, switched off."""
