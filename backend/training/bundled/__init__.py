"""The recipes of the bundled weights."""
