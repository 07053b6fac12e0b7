"""The science, on arrays. Nothing here knows how data travels."""
