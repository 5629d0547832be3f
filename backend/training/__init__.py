"""Recipes for the bundled weights."""
