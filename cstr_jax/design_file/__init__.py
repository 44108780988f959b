"""The format of a saved design."""
