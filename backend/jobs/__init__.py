"""Whole jobs: each walks the tiles of a raster or an archive."""
