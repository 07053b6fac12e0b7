"""The PACS photometer: from frames of bolometer readouts to maps."""
