"""What a network sees of a raster: its subbands or latents, and their codes."""
