"""PACS from the sky to its frames."""
