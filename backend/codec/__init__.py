"""Codecs: from the samples of one tile to bytes and back."""
