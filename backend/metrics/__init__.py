"""Distortion, structural similarity, and the report of a comparison."""
