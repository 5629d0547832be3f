"""GRIB 1 and 2: messages, their grids, and the packings of their fields."""
