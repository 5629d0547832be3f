"""The .tfold container."""
