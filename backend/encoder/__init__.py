"""From a raster and a target to encoded tiles: survey, plan and rate control."""
