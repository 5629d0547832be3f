"""Reads, augments and degrades training examples."""
