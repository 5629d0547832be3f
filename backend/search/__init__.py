"""Similarity search: patches as subbands, their hash codes, and the catalog."""
