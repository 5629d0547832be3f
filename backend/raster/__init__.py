"""Reading and writing rasters by window, with their profile and masks."""
