"""Adds invented texture to decoded pixels."""
