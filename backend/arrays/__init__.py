"""Arrays to bytes and back, without any file; and the Zarr codec on top of that."""
