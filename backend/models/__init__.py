"""Model files and their configurations. This needs no torch."""
