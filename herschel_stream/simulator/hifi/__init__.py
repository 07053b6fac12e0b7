"""HIFI from the sky to its frames."""
