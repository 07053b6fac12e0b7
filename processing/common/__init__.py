"""What the instruments share."""
