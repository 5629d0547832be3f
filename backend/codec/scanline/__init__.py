"""The scanline codec: exact coding in raster order, with a predictor and a distribution that learn as they go."""
