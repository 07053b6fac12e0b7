"""The PACS photometer from the sky to its frames."""
