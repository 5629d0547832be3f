"""Grids as text: their tokens, the styles of their numbers, and templates."""
